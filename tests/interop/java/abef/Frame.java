import java.util.Map;

/** One 0xABEF message. The body is null when there is none. */
record Frame(byte type, long sessionId, Map<String, Object> attachments, Object body) {
    static final byte PING = 5;
    static final byte PONG = 6;
}
