import java.util.Map;

/** One 0xABEF message. The body is null when there is none. */
record Frame(byte type, long sessionId, Map<String, Object> attachments, Object body) {
    static final byte REQUEST = 0;
    static final byte RESPONSE = 1;
    static final byte PING = 5;
    static final byte PONG = 6;

    /** A frame with the same session ID and body. */
    Frame answer(byte answerType) {
        return new Frame(answerType, sessionId, Map.of(), body);
    }
}
