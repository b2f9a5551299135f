package firesteel.spark;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.TimeUnit;
import java.util.function.Consumer;
import org.apache.spark.util.ThreadUtils;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** Keeps {@code firesteel agent} running, and tells each new one what the last one knew. */
final class Agent {
  private static final Logger LOG = LoggerFactory.getLogger(Agent.class);
  private static final int MOST_QUICK_DEATHS = 5;
  private static final long QUICK_NANOS = TimeUnit.SECONDS.toNanos(10);

  private final String program = Home.file("firesteel");
  private final ObjectNode start;
  private final Consumer<JsonNode> listener;
  private final CountDownLatch ended = new CountDownLatch(1);

  /** All writing happens here, so that an agent that does not read holds up nothing of Spark's. */
  private final ExecutorService writer =
      ThreadUtils.newDaemonSingleThreadExecutor("firesteel-tell");

  // Both belong to the writer's thread.
  private final Map<String, String> latest = new LinkedHashMap<>();
  private Process process;

  private volatile boolean isStopping;

  Agent(ObjectNode start, Consumer<JsonNode> listener) {
    this.start = start;
    this.listener = listener;
    start.putObject("memory");
  }

  void start() {
    Thread supervisor = new Thread(this::supervise, "firesteel-agent");
    supervisor.setDaemon(true);
    supervisor.start();
  }

  /** The latest message on each topic is repeated to a restarted agent. */
  void tell(String topic, String message) {
    writer.execute(
        () -> {
          latest.remove(topic);
          latest.put(topic, message);
          write(message);
        });
  }

  void stop() throws InterruptedException {
    isStopping = true;
    tell("stop", "\"stop\"");
    if (!ended.await(30, TimeUnit.SECONDS)) {
      LOG.warn("The agent has not finished deleting the executors");
    }
  }

  private void write(String line) {
    try {
      if (process != null) {
        process.getOutputStream().write((line + "\n").getBytes(UTF_8));
        process.getOutputStream().flush();
      }
    } catch (IOException e) {
      LOG.debug("The agent is gone; its successor will be told", e);
    }
  }

  private void supervise() {
    try {
      for (int quickDeaths = 0; quickDeaths < MOST_QUICK_DEATHS; ) {
        long began = System.nanoTime();
        int code = runOnce();
        if (isStopping && code == 0) {
          return;
        }
        quickDeaths = System.nanoTime() - began < QUICK_NANOS ? quickDeaths + 1 : 0;
        LOG.warn("The agent ended with status {}, and is restarted", code);
      }
      fail(1, "its agent keeps dying");
    } catch (IOException | InterruptedException | RuntimeException e) {
      fail(1, "cannot run " + program + ": " + e);
    } finally {
      ended.countDown();
    }
  }

  private int runOnce() throws IOException, InterruptedException {
    Process next =
        new ProcessBuilder(program, "agent").redirectError(ProcessBuilder.Redirect.INHERIT).start();
    String first = start.toString();
    writer.execute(
        () -> {
          process = next;
          write(first);
          latest.values().forEach(this::write);
          write("\"replayed\"");
        });
    try (BufferedReader lines =
        new BufferedReader(new InputStreamReader(next.getInputStream(), UTF_8))) {
      for (String line = lines.readLine(); line != null; line = lines.readLine()) {
        hear(line);
      }
    }
    return next.waitFor();
  }

  private void hear(String line) {
    JsonNode message;
    try {
      message = Json.parse(line);
    } catch (IOException e) {
      LOG.info("A plugin printed: {}", line);
      return;
    }
    if (message.has("remember")) {
      ObjectNode memory = (ObjectNode) start.get("memory");
      String key = message.get("remember").get(0).asText();
      JsonNode value = message.get("remember").get(1);
      if (value.isNull()) {
        memory.remove(key);
      } else {
        memory.set(key, value);
      }
    } else if (message.has("fail")) {
      fail(message.get("fail").get(0).asInt(), message.get("fail").get(1).asText());
    } else {
      listener.accept(message);
    }
  }

  /**
   * Ends the driver as Spark's own allocator does. Its shutdown hooks may still need this thread.
   */
  private void fail(int exitCode, String cause) {
    LOG.error("firesteel cannot allocate executors: {}", cause);
    if (!isStopping) {
      isStopping = true;
      new Thread(() -> System.exit(exitCode), "firesteel-exit").start();
    }
  }
}
