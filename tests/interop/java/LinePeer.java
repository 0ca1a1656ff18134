import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.HexFormat;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.FutureTask;

/** Puts an SDK behind the line commands described in driver/peers.py. */
abstract class LinePeer {
    static final HexFormat HEX = HexFormat.of();
    static final int REQUEST_TIMEOUT_MILLIS = 30_000;

    private final String name;

    LinePeer(String name) {
        this.name = name;
    }

    /** How many nodes the SDK is connected to. */
    abstract int nodes();

    /** Obeys a command that sends no message. */
    abstract void change(String command, String topic, List<String> args);

    abstract void multicast(String topic, boolean isPrivate, byte[] payload);

    /** Completes with an {@link #outcome}. */
    abstract CompletableFuture<String> request(String topic, boolean isPrivate, byte[] payload);

    /** Serves commands until stdin ends. */
    static void serve(Callable<LinePeer> connect) {
        FutureTask<Void> task = new FutureTask<>(() -> connect.call().readCommands());
        task.run();
        // The SDKs' threads are not daemons, so every path has to end in an explicit exit.
        try {
            task.get();
            System.exit(0);
        } catch (InterruptedException | ExecutionException failure) {
            failure.printStackTrace();
            System.exit(1);
        }
    }

    static String outcome(int code, byte[] reply) {
        return code + ":" + (code == 0 ? HEX.formatHex(reply) : "");
    }

    /** Prints a message, and returns the reply to it. */
    byte[] receive(String topic, byte[] payload) {
        System.out.println("message " + topic + " " + HEX.formatHex(payload));
        return HEX.parseHex(HEX.formatHex((name + ":").getBytes(StandardCharsets.UTF_8)) + HEX.formatHex(payload));
    }

    private Void readCommands() throws IOException {
        System.out.println("ready " + nodes());
        BufferedReader commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line = commands.readLine(); line != null; line = commands.readLine()) {
            List<String> words = List.of(line.split(" ", -1));
            List<String> outcomes = run(words.get(0), words.get(1), words.subList(2, words.size()));
            System.out.println("done " + String.join(" ", outcomes));
        }
        return null;
    }

    private List<String> run(String command, String topic, List<String> args) {
        boolean isPrivate = command.endsWith("-private");
        if (command.startsWith("request")) {
            // Every request is sent before the first reply is waited for.
            List<CompletableFuture<String>> outcomes =
                args.stream().map(payload -> request(topic, isPrivate, HEX.parseHex(payload))).toList();
            return outcomes.stream().map(CompletableFuture::join).toList();
        }
        if (command.startsWith("multicast")) {
            args.forEach(payload -> multicast(topic, isPrivate, HEX.parseHex(payload)));
        } else {
            change(command, topic, args);
        }
        return List.of();
    }
}
