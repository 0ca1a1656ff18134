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

/** FISCO's Java SDK 2.x. */
public final class SdkPeer extends LinePeer {
    private final BcosSDK sdk;
    private final Amop amop;
    private final Set<String> ignored = ConcurrentHashMap.newKeySet();
    private final AmopCallback echo = new AmopCallback() {
        @Override
        public byte[] receiveAmopMsg(AmopMsgIn message) {
            byte[] reply = receive(message.getTopic(), message.getContent());
            if (ignored.remove(message.getTopic() + " " + HEX.formatHex(message.getContent()))) {
                // The SDK replies as soon as the callback returns.
                new CompletableFuture<Void>().join();
            }
            return reply;
        }
    };

    private SdkPeer(String name, String config) {
        super(name);
        sdk = BcosSDK.build(config);
        sdk.getChannel().addDisconnectHandler(new DisconnectReporter());
        amop = sdk.getAmop();
    }

    /** Takes the peer's name and the SDK's TOML file. */
    public static void main(String[] args) {
        serve(() -> new SdkPeer(args[0], args[1]));
    }

    @Override
    int nodes() {
        return sdk.getChannel().getAvailablePeer().size();
    }

    @Override
    void change(String command, String topic, List<String> args) {
        switch (command) {
            case "subscribe" -> amop.subscribeTopic(topic, echo);
            case "subscribe-private" -> amop.subscribePrivateTopics(topic, new PEMKeyStore(args.get(0)), echo);
            case "unsubscribe", "unsubscribe-private" -> amop.unsubscribeTopic(topic);
            case "publish-private" -> amop.publishPrivateTopic(topic, List.of(new PEMKeyStore(args.get(0))));
            case "ignore" -> ignored.add(topic + " " + args.get(0));
            default -> throw new IllegalArgumentException("unknown command " + command);
        }
    }

    @Override
    void multicast(String topic, boolean isPrivate, byte[] payload) {
        amop.broadcastAmopMsg(outgoing(topic, isPrivate, payload));
    }

    @Override
    CompletableFuture<String> request(String topic, boolean isPrivate, byte[] payload) {
        CompletableFuture<AmopResponse> response = new CompletableFuture<>();
        amop.sendAmopMsg(outgoing(topic, isPrivate, payload), new AmopResponseCallback() {
            @Override
            public void onResponse(AmopResponse answer) {
                response.complete(answer);
            }
        });
        return response.thenApply(answer ->
            outcome(answer.getErrorCode(), answer.getErrorCode() == 0 ? answer.getAmopMsgIn().getContent() : null));
    }

    private static AmopMsgOut outgoing(String topic, boolean isPrivate, byte[] payload) {
        AmopMsgOut message = new AmopMsgOut();
        message.setTopic(topic);
        message.setType(isPrivate ? TopicType.PRIVATE_TOPIC : TopicType.NORMAL_TOPIC);
        message.setContent(payload);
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
