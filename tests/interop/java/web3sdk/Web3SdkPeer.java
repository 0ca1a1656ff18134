import java.nio.file.Path;
import java.util.List;
import java.util.concurrent.CompletableFuture;

import org.fisco.bcos.channel.client.ChannelPushCallback;
import org.fisco.bcos.channel.client.ChannelResponseCallback2;
import org.fisco.bcos.channel.client.Service;
import org.fisco.bcos.channel.dto.ChannelPush;
import org.fisco.bcos.channel.dto.ChannelRequest;
import org.fisco.bcos.channel.dto.ChannelResponse;
import org.fisco.bcos.channel.handler.AMOPVerifyKeyInfo;
import org.fisco.bcos.channel.handler.AMOPVerifyTopicToKeyInfo;
import org.fisco.bcos.channel.handler.ChannelConnections;
import org.fisco.bcos.channel.handler.GroupChannelConnectionsConfig;
import org.springframework.core.io.FileSystemResource;

/** web3sdk, FISCO's older Java SDK. It reads the keys of private topics only at its start. */
public final class Web3SdkPeer extends LinePeer {
    private static final int GROUP = 1;

    private final Service service = new Service();

    private Web3SdkPeer(String name, String address, Path certs, List<String> keys) throws Exception {
        super(name);
        ChannelConnections node = new ChannelConnections();
        node.setGroupId(GROUP);
        node.setConnectionsStr(List.of(address));
        GroupChannelConnectionsConfig config = new GroupChannelConnectionsConfig();
        config.setAllChannelConnections(List.of(node));
        config.setCaCert(new FileSystemResource(certs.resolve("ca.crt").toFile()));
        config.setSslCert(new FileSystemResource(certs.resolve("sdk.crt").toFile()));
        config.setSslKey(new FileSystemResource(certs.resolve("sdk.key").toFile()));
        service.setGroupId(GROUP);
        service.setAllChannelConnections(config);
        service.setTopic2KeyInfo(keyInfo(keys));
        service.setPushCallback(new ChannelPushCallback() {
            @Override
            public void onPush(ChannelPush push) {
                ChannelResponse response = new ChannelResponse();
                response.setErrorCode(0);
                response.setContent(receive(push.getTopic().replace(Service.topicNeedVerifyPrefix, ""),
                    push.getContent2()));
                push.sendResponse(response);
            }
        });
        service.run();
    }

    /** Takes the peer's name, a node's address, a folder of certificates, and pairs of a topic and a key file. */
    public static void main(String[] args) {
        serve(() -> new Web3SdkPeer(args[0], args[1], Path.of(args[2]), List.of(args).subList(3, args.length)));
    }

    private static AMOPVerifyTopicToKeyInfo keyInfo(List<String> keys) {
        AMOPVerifyTopicToKeyInfo all = new AMOPVerifyTopicToKeyInfo();
        for (int i = 0; i < keys.size(); i += 2) {
            AMOPVerifyKeyInfo info = new AMOPVerifyKeyInfo();
            FileSystemResource file = new FileSystemResource(keys.get(i + 1));
            if (file.getFilename().endsWith(".public.pem")) {
                info.setPublicKey(List.of(file));
            } else {
                info.setPrivateKey(file);
            }
            all.getTopicToKeyInfo().put(keys.get(i), info);
        }
        return all;
    }

    @Override
    int nodes() {
        return 1;
    }

    @Override
    void change(String command, String topic, List<String> args) {
        switch (command) {
            case "subscribe" -> service.getTopics().add(topic);
            case "subscribe-private" -> service.setNeedVerifyTopics(topic);
            case "unsubscribe" -> service.getTopics().remove(topic);
            case "unsubscribe-private" -> service.getTopics().remove(service.getNeedVerifyTopics(topic));
            case "publish-private" -> {
                return;
            }
            default -> throw new IllegalArgumentException("unknown command " + command);
        }
        service.updateTopicsToNode();
    }

    @Override
    void multicast(String topic, boolean isPrivate, byte[] payload) {
        service.asyncMulticastChannelMessage2(outgoing(topic, isPrivate, payload));
    }

    @Override
    CompletableFuture<String> request(String topic, boolean isPrivate, byte[] payload) {
        CompletableFuture<String> outcome = new CompletableFuture<>();
        service.asyncSendChannelMessage2(outgoing(topic, isPrivate, payload), new ChannelResponseCallback2() {
            @Override
            public void onResponseMessage(ChannelResponse response) {
                outcome.complete(outcome(response.getErrorCode(), response.getContentByteArray()));
            }
        });
        return outcome;
    }

    private ChannelRequest outgoing(String topic, boolean isPrivate, byte[] payload) {
        ChannelRequest message = new ChannelRequest();
        message.setToTopic(isPrivate ? service.getNeedVerifyTopics(topic) : topic);
        message.setMessageID(service.newSeq());
        message.setTimeout(REQUEST_TIMEOUT_MILLIS);
        message.setContent(payload);
        return message;
    }
}
