import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

import io.netty.buffer.ByteBuf;
import io.netty.buffer.ByteBufInputStream;
import io.netty.channel.ChannelHandlerContext;
import io.netty.channel.ChannelPipeline;
import io.netty.handler.codec.CorruptedFrameException;
import io.netty.handler.codec.LengthFieldBasedFrameDecoder;
import io.netty.handler.codec.MessageToMessageCodec;
import org.jboss.marshalling.Marshaller;
import org.jboss.marshalling.MarshallerFactory;
import org.jboss.marshalling.Marshalling;
import org.jboss.marshalling.MarshallingConfiguration;
import org.jboss.marshalling.Unmarshaller;

/** Frames whose attachment values and bodies are JBoss Marshalling "serial" streams. */
final class FrameCodec extends MessageToMessageCodec<ByteBuf, Frame> {
    private static final int MAGIC = 0xabef0101;
    private static final int LENGTH_OFFSET = 4;
    private static final int LENGTH_END = 8;
    private static final int MAX_FRAME = 1 << 20;
    private static final int SERIAL_VERSION = 5;

    private final MarshallerFactory factory = Marshalling.getProvidedMarshallerFactory("serial");
    private final MarshallingConfiguration configuration = new MarshallingConfiguration();
    private final int uncounted;

    private FrameCodec(int uncounted) {
        this.uncounted = uncounted;
        configuration.setVersion(SERIAL_VERSION);
    }

    /** The "book" form counts the bytes after the length field; the "total" form counts them all. */
    static void install(ChannelPipeline pipeline, String form) {
        int uncounted = switch (form) {
            case "book" -> LENGTH_END;
            case "total" -> 0;
            default -> throw new IllegalArgumentException("unknown form " + form);
        };
        pipeline.addLast(
            new LengthFieldBasedFrameDecoder(MAX_FRAME, LENGTH_OFFSET, Integer.BYTES, uncounted - LENGTH_END, 0),
            new FrameCodec(uncounted));
    }

    @Override
    protected void encode(ChannelHandlerContext context, Frame frame, List<Object> out) throws IOException {
        ByteBuf bytes = context.alloc().buffer();
        bytes.writeInt(MAGIC).writeInt(0).writeLong(frame.sessionId()).writeByte(frame.type()).writeByte(0);
        bytes.writeInt(frame.attachments().size());
        for (Map.Entry<String, Object> attachment : frame.attachments().entrySet()) {
            writeField(bytes, attachment.getKey().getBytes(StandardCharsets.UTF_8));
            writeField(bytes, marshal(attachment.getValue()));
        }
        writeField(bytes, frame.body() == null ? new byte[0] : marshal(frame.body()));
        out.add(bytes.setInt(LENGTH_OFFSET, bytes.readableBytes() - uncounted));
    }

    @Override
    protected void decode(ChannelHandlerContext context, ByteBuf bytes, List<Object> out)
            throws IOException, ClassNotFoundException {
        if (bytes.readInt() != MAGIC) {
            throw new CorruptedFrameException("wrong magic");
        }
        long sessionId = bytes.skipBytes(Integer.BYTES).readLong();
        byte type = bytes.readByte();
        Map<String, Object> attachments = new HashMap<>();
        for (int left = bytes.skipBytes(1).readInt(); left > 0; left--) {
            attachments.put(readField(bytes).toString(StandardCharsets.UTF_8), unmarshal(readField(bytes)));
        }
        Object body = bytes.readableBytes() > Integer.BYTES ? unmarshal(readField(bytes)) : null;
        out.add(new Frame(type, sessionId, attachments, body));
    }

    private static void writeField(ByteBuf bytes, byte[] field) {
        bytes.writeInt(field.length).writeBytes(field);
    }

    private static ByteBuf readField(ByteBuf bytes) {
        return bytes.readSlice(bytes.readInt());
    }

    private byte[] marshal(Object value) throws IOException {
        ByteArrayOutputStream stream = new ByteArrayOutputStream();
        try (Marshaller marshaller = factory.createMarshaller(configuration)) {
            marshaller.start(Marshalling.createByteOutput(stream));
            marshaller.writeObject(value);
        }
        return stream.toByteArray();
    }

    private Object unmarshal(ByteBuf field) throws IOException, ClassNotFoundException {
        try (Unmarshaller unmarshaller = factory.createUnmarshaller(configuration)) {
            unmarshaller.start(Marshalling.createByteInput(new ByteBufInputStream(field)));
            return unmarshaller.readObject();
        }
    }
}
