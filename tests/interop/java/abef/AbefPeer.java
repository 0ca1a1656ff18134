import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.StringJoiner;

import io.netty.bootstrap.Bootstrap;
import io.netty.channel.Channel;
import io.netty.channel.ChannelHandlerContext;
import io.netty.channel.ChannelInitializer;
import io.netty.channel.EventLoopGroup;
import io.netty.channel.SimpleChannelInboundHandler;
import io.netty.channel.nio.NioEventLoopGroup;
import io.netty.channel.socket.nio.NioSocketChannel;

/** Named 0xABEF connections on Netty, behind the line commands described in driver/abef.py. */
public final class AbefPeer {
    private static final HexFormat HEX = HexFormat.of();

    private final EventLoopGroup loop = new NioEventLoopGroup(1);
    private final Map<String, Channel> connections = new HashMap<>();

    private AbefPeer() {
    }

    /** Serves commands until stdin ends. */
    public static void main(String[] args) throws IOException {
        AbefPeer peer = new AbefPeer();
        BufferedReader commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        try {
            for (String line = commands.readLine(); line != null; line = commands.readLine()) {
                List<String> words = List.of(line.split(" "));
                peer.run(words.get(0), words.get(1), words.subList(2, words.size()));
                System.out.println("done");
            }
        } finally {
            peer.loop.shutdownGracefully();
        }
    }

    private void run(String command, String name, List<String> args) {
        switch (command) {
            case "connect" -> connections.put(name, connect(name, args));
            case "send" -> connections.get(name).writeAndFlush(parse(args)).syncUninterruptibly();
            case "mute" -> connections.get(name).pipeline().get(Reporter.class).answers = false;
            default -> throw new IllegalArgumentException("unknown command " + command);
        }
    }

    /** Takes the form, the address to dial from, and the node's port on 127.0.0.1. */
    private Channel connect(String name, List<String> args) {
        return new Bootstrap()
            .group(loop)
            .channel(NioSocketChannel.class)
            .handler(new ChannelInitializer<Channel>() {
                @Override
                protected void initChannel(Channel channel) {
                    FrameCodec.install(channel.pipeline(), args.get(0));
                    channel.pipeline().addLast(new Reporter(name));
                }
            })
            .localAddress(new InetSocketAddress(args.get(1), 0))
            .connect("127.0.0.1", Integer.parseInt(args.get(2)))
            .syncUninterruptibly()
            .channel();
    }

    private static Frame parse(List<String> words) {
        Map<String, Object> attachments = new HashMap<>();
        for (String attachment : words.subList(3, words.size())) {
            String[] pair = attachment.split("=", 2);
            attachments.put(pair[0], parseValue(pair[1]));
        }
        byte type = Byte.parseByte(words.get(0));
        return new Frame(type, Long.parseLong(words.get(1)), attachments, parseValue(words.get(2)));
    }

    private static Object parseValue(String word) {
        String[] pair = word.split(":", 2);
        return switch (pair[0]) {
            case "null" -> null;
            case "Byte" -> Byte.valueOf(pair[1]);
            case "String" -> new String(HEX.parseHex(pair[1]), StandardCharsets.UTF_8);
            case "bytes" -> HEX.parseHex(pair[1]);
            default -> throw new IllegalArgumentException("unknown value " + word);
        };
    }

    private static String show(Object value) {
        if (value == null) {
            return "null:";
        }
        if (value instanceof String text) {
            return "String:" + HEX.formatHex(text.getBytes(StandardCharsets.UTF_8));
        }
        if (value instanceof byte[] bytes) {
            return "bytes:" + HEX.formatHex(bytes);
        }
        return value.getClass().getSimpleName() + ":" + value;
    }

    /** Prints what arrives on one connection, answers pings and echoes requests. */
    private static final class Reporter extends SimpleChannelInboundHandler<Frame> {
        private final String name;
        private volatile boolean answers = true;

        Reporter(String name) {
            this.name = name;
        }

        @Override
        protected void channelRead0(ChannelHandlerContext context, Frame frame) {
            if (answers && frame.type() == Frame.PING) {
                context.writeAndFlush(frame.answer(Frame.PONG));
            } else if (answers && frame.type() == Frame.REQUEST) {
                context.writeAndFlush(frame.answer(Frame.RESPONSE));
            }
            StringJoiner line = new StringJoiner(" ");
            line.add("frame " + name + " " + frame.type() + " " + frame.sessionId()).add(show(frame.body()));
            frame.attachments().forEach((key, value) -> line.add(key + "=" + show(value)));
            System.out.println(line);
        }

        @Override
        public void channelInactive(ChannelHandlerContext context) {
            System.out.println("closed " + name);
        }

        @Override
        public void exceptionCaught(ChannelHandlerContext context, Throwable cause) {
            cause.printStackTrace();
            context.close();
        }
    }
}
