package firesteel.spark;

import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.time.Duration;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.TimeUnit;
import org.apache.spark.util.ThreadUtils;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** Keeps {@code firesteel agent} running, and tells each new one what the last one knew. */
final class Agent {
  /** Both methods are called on the thread that reads from the agent. */
  interface Listener {
    void hear(JsonNode message);

    /** The application can get no more executors. Called at most once, and never after its end. */
    void fail(int exitCode, String cause);
  }

  private static final Logger LOG = LoggerFactory.getLogger(Agent.class);

  /** An agent that lives this long has got over whatever ended those before it. */
  private static final Duration HEALTHY_LIFE = Duration.ofSeconds(10);

  private static final Duration PATIENCE = Duration.ofMinutes(1);
  private static final long STOP_SECONDS = 30;
  private static final int IDLE_THREAD_SECONDS = 10;

  private final String program = Home.file("firesteel");
  private final ObjectNode start;
  private final Listener listener;
  private final CountDownLatch exited = new CountDownLatch(1);

  /** All writing happens here, so that an agent that does not read holds up nothing of Spark's. */
  private final ExecutorService writer = serialExecutor("firesteel-tell");

  // Both belong to the writer's thread.
  private final Map<String, String> latest = new LinkedHashMap<>();
  private Process process;

  private volatile boolean isEnding;
  private volatile boolean isStopping;
  private volatile boolean isClosed;
  private volatile boolean hasFailed;

  Agent(ObjectNode start, Listener listener) {
    this.start = start;
    this.listener = listener;
    start.putObject("memory");
  }

  /** Its one thread ends when it is idle, so a context that has stopped leaves none behind. */
  static ExecutorService serialExecutor(String name) {
    return ThreadUtils.newDaemonCachedThreadPool(name, 1, IDLE_THREAD_SECONDS);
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

  /** The application is ending: no executor is replaced, and no failure matters any more. */
  void end() {
    isEnding = true;
    tell("ending", "\"ending\"");
  }

  /** Has the agent delete the executors and exit. */
  void stop() throws InterruptedException {
    isEnding = true;
    isStopping = true;
    tell("stop", "\"stop\"");
    try {
      if (!exited.await(STOP_SECONDS, TimeUnit.SECONDS)) {
        LOG.warn("The agent has not finished deleting the executors");
      }
    } finally {
      // The next context in this JVM may have the same application id.
      close();
    }
  }

  /** Has the agent exit, and leave the executors as they are. */
  void close() {
    isEnding = true;
    isClosed = true;
    writer.execute(this::closeInput);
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

  /** The agent exits at the end of its input. */
  private void closeInput() {
    try {
      if (process != null) {
        process.getOutputStream().close();
      }
    } catch (IOException e) {
      LOG.debug("The agent is gone already", e);
    }
  }

  private void supervise() {
    try {
      keepRunning();
    } catch (InterruptedException | RuntimeException e) {
      fail(1, "cannot run " + program + ": " + e);
    } finally {
      exited.countDown();
    }
  }

  private void keepRunning() throws InterruptedException {
    Patience patience = null;
    while (!isClosed) {
      long began = System.nanoTime();
      String fault;
      try {
        int code = runOnce();
        if (isClosed || hasFailed || (isStopping && code == 0)) {
          return;
        }
        fault = "The agent ended with status " + code + ", and is restarted";
      } catch (IOException e) {
        fault = "Cannot run " + program + ": " + e;
      }
      if (patience == null || System.nanoTime() - began >= HEALTHY_LIFE.toNanos()) {
        patience = new Patience(PATIENCE);
      }
      if (!patience.pauseAfter(fault)) {
        fail(1, "its agent keeps dying. The last time: " + fault);
        return;
      }
    }
  }

  private int runOnce() throws IOException, InterruptedException {
    Process next =
        new ProcessBuilder(program, "agent").redirectError(ProcessBuilder.Redirect.INHERIT).start();
    String first = start.toString();
    writer.execute(() -> introduce(next, first));
    try (BufferedReader lines =
        new BufferedReader(new InputStreamReader(next.getInputStream(), UTF_8))) {
      for (String line = lines.readLine(); line != null; line = lines.readLine()) {
        hear(line);
      }
      return next.waitFor();
    } finally {
      next.destroyForcibly();
    }
  }

  private void introduce(Process next, String first) {
    process = next;
    if (isClosed) {
      closeInput();
      return;
    }
    write(first);
    latest.values().forEach(this::write);
    write("\"replayed\"");
  }

  private void hear(String line) {
    JsonNode message;
    try {
      message = Json.parse(line);
    } catch (IOException e) {
      LOG.info("A plugin printed: {}", line);
      return;
    }
    try {
      if (message.has("remember")) {
        remember(message.get("remember").get(0).asText(), message.get("remember").get(1));
      } else if (message.has("fail")) {
        fail(message.get("fail").get(0).asInt(), message.get("fail").get(1).asText());
      } else {
        listener.hear(message);
      }
    } catch (Exception e) {
      // Not RuntimeException alone, since Scala throws checked exceptions without declaring them.
      LOG.warn("A message from the agent could not be acted on", e);
    }
  }

  private void remember(String key, JsonNode value) {
    ObjectNode memory = (ObjectNode) start.get("memory");
    if (value.isNull()) {
      memory.remove(key);
    } else {
      memory.set(key, value);
    }
  }

  private void fail(int exitCode, String cause) {
    LOG.error("firesteel cannot allocate executors: {}", cause);
    hasFailed = true;
    if (!isEnding) {
      end();
      listener.fail(exitCode, cause);
    }
  }
}
