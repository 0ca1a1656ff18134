import java.util.List;
import java.util.concurrent.CompletableFuture;

import org.fisco.bcos.sdk.v3.BcosSDK;
import org.fisco.bcos.sdk.v3.amop.Amop;

/** FISCO's Java SDK 3.x, which has no private topics. */
public final class Sdk3Peer extends LinePeer {
    private final BcosSDK sdk;
    private final Amop amop;

    private Sdk3Peer(String name, String config) {
        super(name);
        sdk = BcosSDK.build(config);
        amop = sdk.getAmop();
        amop.start();
    }

    /** Takes the peer's name and the SDK's TOML file. */
    public static void main(String[] args) {
        serve(() -> new Sdk3Peer(args[0], args[1]));
    }

    /** The SDK does not say which of them it has reached, so the driver asks the nodes. */
    @Override
    int nodes() {
        return sdk.getConfig().getNetworkConfig().getPeers().size();
    }

    @Override
    void change(String command, String topic, List<String> args) {
        switch (command) {
            // A handler cannot tell a broadcast from a request, so it answers both.
            case "subscribe" -> amop.subscribeTopic(
                topic, (node, seq, payload) -> amop.sendResponse(node, seq, receive(topic, payload)));
            case "unsubscribe" -> amop.unsubscribeTopic(topic);
            default -> throw new IllegalArgumentException("unknown command " + command);
        }
    }

    @Override
    void multicast(String topic, boolean isPrivate, byte[] payload) {
        amop.broadcastAmopMsg(topic, payload);
    }

    @Override
    CompletableFuture<String> request(String topic, boolean isPrivate, byte[] payload) {
        CompletableFuture<String> outcome = new CompletableFuture<>();
        amop.sendAmopMsg(topic, payload, REQUEST_TIMEOUT_MILLIS,
            response -> outcome.complete(outcome(response.getErrorCode(), response.getData())));
        return outcome;
    }
}
