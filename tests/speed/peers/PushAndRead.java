import com.sun.management.OperatingSystemMXBean;
import java.io.InputStream;
import java.lang.management.ManagementFactory;
import java.util.ArrayList;
import java.util.List;
import java.util.Random;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import org.apache.celeborn.client.LifecycleManager;
import org.apache.celeborn.client.ShuffleClient;
import org.apache.celeborn.client.read.MetricsCallback;
import org.apache.celeborn.common.CelebornConf;

/** The shuffle of {@code firesteel shuffle bench --size 1g}, through Celeborn's Java client. */
public final class PushAndRead implements MetricsCallback {
  private static final int MAPS = 8;
  private static final int PARTITIONS = 32;
  private static final int BATCHES = 64;
  private static final int BATCH_BYTES = 64 << 10;
  private static final int PATTERN_BYTES = 1 << 20;

  private final byte[] pattern = new byte[PATTERN_BYTES + BATCH_BYTES];
  private final ExecutorService threads = Executors.newFixedThreadPool(2);
  private final ShuffleClient client;

  private interface Task {
    void run(int index) throws Exception;
  }

  private PushAndRead(ShuffleClient client) {
    this.client = client;
    Random random = new Random(1);
    for (int i = 0; i < pattern.length; i++) {
      pattern[i] = i % 32 < 16 ? (byte) random.nextInt() : 0;
    }
  }

  /** Takes the master's address and a number of rounds, and prints a line of JSON for each. */
  public static void main(String[] arguments) throws Exception {
    CelebornConf conf = new CelebornConf().set("celeborn.master.endpoints", arguments[0]);
    String app = "peer-" + System.nanoTime();
    LifecycleManager manager = new LifecycleManager(app, conf);
    PushAndRead bench =
        new PushAndRead(
            ShuffleClient.get(
                app, manager.getHost(), manager.getPort(), conf, manager.getUserIdentifier()));
    for (int round = 0; round < Integer.parseInt(arguments[1]); round++) {
      int shuffle = round;
      String write = bench.measure(MAPS, map -> bench.push(shuffle, map));
      String read = bench.measure(PARTITIONS, partition -> bench.read(shuffle, partition));
      System.out.println("{\"write\": " + write + ", \"read\": " + read + "}");
      manager.unregisterShuffle(shuffle);
    }
    manager.stop();
    System.exit(0);
  }

  private String measure(int count, Task task) throws Exception {
    OperatingSystemMXBean system =
        (OperatingSystemMXBean) ManagementFactory.getOperatingSystemMXBean();
    long cpuBefore = system.getProcessCpuTime();
    long began = System.nanoTime();
    List<Future<?>> tasks = new ArrayList<>();
    for (int i = 0; i < count; i++) {
      int index = i;
      tasks.add(
          threads.submit(
              () -> {
                task.run(index);
                return null;
              }));
    }
    for (Future<?> running : tasks) {
      running.get();
    }
    double cpu = (system.getProcessCpuTime() - cpuBefore) / 1e9;
    return "{\"seconds\": " + (System.nanoTime() - began) / 1e9 + ", \"cpuSeconds\": " + cpu + "}";
  }

  private void push(int shuffle, int map) throws Exception {
    for (int batch = 0; batch < BATCHES * PARTITIONS; batch++) {
      int offset = (map * 7919 + batch * 104_729) % PATTERN_BYTES;
      client.pushData(
          shuffle, map, 0, batch % PARTITIONS, pattern, offset, BATCH_BYTES, MAPS, PARTITIONS);
    }
    client.mapperEnd(shuffle, map, 0, MAPS, PARTITIONS);
  }

  private void read(int shuffle, int partition) throws Exception {
    byte[] buffer = new byte[BATCH_BYTES];
    long total = 0;
    try (InputStream input =
        client.readPartition(shuffle, partition, 0, partition, 0, Integer.MAX_VALUE, this)) {
      for (int count = 0; count >= 0; count = input.read(buffer)) {
        total += count;
      }
    }
    if (total != (long) MAPS * BATCHES * BATCH_BYTES) {
      throw new IllegalStateException("partition " + partition + " has " + total + " bytes");
    }
  }

  @Override
  public void incBytesRead(long bytes) {}

  @Override
  public void incReadTime(long time) {}
}
