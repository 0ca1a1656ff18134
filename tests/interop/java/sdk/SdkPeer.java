import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.HexFormat;
import java.util.List;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;

import io.netty.channel.ChannelHandlerContext;
import org.fisco.bcos.sdk.BcosSDK;
import org.fisco.bcos.sdk.amop.Amop;
import org.fisco.bcos.sdk.amop.AmopCallback;
import org.fisco.bcos.sdk.amop.AmopMsgOut;
import org.fisco.bcos.sdk.amop.AmopResponse;
import org.fisco.bcos.sdk.amop.AmopResponseCallback;
import org.fisco.bcos.sdk.amop.topic.AmopMsgIn;
import org.fisco.bcos.sdk.amop.topic.TopicType;
import org.fisco.bcos.sdk.crypto.keystore.PEMKeyStore;
import org.fisco.bcos.sdk.model.Message;
import org.fisco.bcos.sdk.network.MsgHandler;

/** The stock FISCO Java SDK behind the line commands described in driver/peers.py. */
public final class SdkPeer {
    private static final HexFormat HEX = HexFormat.of();
    private static final long REQUEST_TIMEOUT_MILLIS = 30_000;

    private final Amop amop;
    private final AmopCallback echo;
    private final Set<String> ignored = ConcurrentHashMap.newKeySet();

    private SdkPeer(String name, Amop amop) {
        this.amop = amop;
        String signature = HEX.formatHex((name + ":").getBytes(StandardCharsets.UTF_8));
        this.echo = new AmopCallback() {
            @Override
            public byte[] receiveAmopMsg(AmopMsgIn message) {
                String payload = HEX.formatHex(message.getContent());
                System.out.println("message " + message.getTopic() + " " + payload);
                if (ignored.remove(message.getTopic() + " " + payload)) {
                    // The SDK replies as soon as the callback returns.
                    new CompletableFuture<Void>().join();
                }
                return HEX.parseHex(signature + payload);
            }
        };
    }

    /** Takes the peer's name and the SDK's TOML file, and serves commands until stdin ends. */
    public static void main(String[] args) {
        // The SDK's threads are not daemons, so every path has to end in an explicit exit.
        try {
            serve(args[0], BcosSDK.build(args[1]));
            System.exit(0);
        } catch (IOException | RuntimeException | LinkageError failure) {
            failure.printStackTrace();
            System.exit(1);
        }
    }

    private static void serve(String name, BcosSDK sdk) throws IOException {
        sdk.getChannel().addDisconnectHandler(new DisconnectReporter());
        SdkPeer peer = new SdkPeer(name, sdk.getAmop());
        System.out.println("ready " + sdk.getChannel().getAvailablePeer().size());
        BufferedReader commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line = commands.readLine(); line != null; line = commands.readLine()) {
            List<String> words = List.of(line.split(" ", -1));
            List<String> outcomes = peer.run(words.get(0), words.get(1), words.subList(2, words.size()));
            System.out.println("done " + String.join(" ", outcomes));
        }
    }

    private List<String> run(String command, String topic, List<String> args) {
        switch (command) {
            case "subscribe" -> amop.subscribeTopic(topic, echo);
            case "subscribe-private" -> amop.subscribePrivateTopics(topic, new PEMKeyStore(args.get(0)), echo);
            case "unsubscribe", "unsubscribe-private" -> amop.unsubscribeTopic(topic);
            case "publish-private" -> amop.publishPrivateTopic(topic, List.of(new PEMKeyStore(args.get(0))));
            case "ignore" -> ignored.add(topic + " " + args.get(0));
            case "multicast" -> multicast(topic, TopicType.NORMAL_TOPIC, args);
            case "multicast-private" -> multicast(topic, TopicType.PRIVATE_TOPIC, args);
            case "request" -> {
                return request(topic, TopicType.NORMAL_TOPIC, args);
            }
            case "request-private" -> {
                return request(topic, TopicType.PRIVATE_TOPIC, args);
            }
            default -> throw new IllegalArgumentException("unknown command " + command);
        }
        return List.of();
    }

    private void multicast(String topic, TopicType type, List<String> payloads) {
        payloads.forEach(payload -> amop.broadcastAmopMsg(outgoing(topic, type, payload)));
    }

    /** Sends every request before it waits for the first reply. */
    private List<String> request(String topic, TopicType type, List<String> payloads) {
        List<CompletableFuture<AmopResponse>> responses = new ArrayList<>();
        for (String payload : payloads) {
            CompletableFuture<AmopResponse> response = new CompletableFuture<>();
            amop.sendAmopMsg(outgoing(topic, type, payload), new AmopResponseCallback() {
                @Override
                public void onResponse(AmopResponse answer) {
                    response.complete(answer);
                }
            });
            responses.add(response);
        }
        return responses.stream().map(CompletableFuture::join).map(SdkPeer::outcome).toList();
    }

    private static String outcome(AmopResponse response) {
        int code = response.getErrorCode();
        return code + ":" + (code == 0 ? HEX.formatHex(response.getAmopMsgIn().getContent()) : "");
    }

    private static AmopMsgOut outgoing(String topic, TopicType type, String payload) {
        AmopMsgOut message = new AmopMsgOut();
        message.setTopic(topic);
        message.setType(type);
        message.setContent(HEX.parseHex(payload));
        message.setTimeout(REQUEST_TIMEOUT_MILLIS);
        return message;
    }

    /** The SDK reconnects by itself, which would otherwise hide a dropped connection. */
    private static final class DisconnectReporter implements MsgHandler {
        @Override
        public void onConnect(ChannelHandlerContext context) {
            // Registered for disconnects only.
        }

        @Override
        public void onMessage(ChannelHandlerContext context, Message message) {
            // Registered for disconnects only.
        }

        @Override
        public void onDisconnect(ChannelHandlerContext context) {
            System.out.println("disconnected");
        }
    }
}
