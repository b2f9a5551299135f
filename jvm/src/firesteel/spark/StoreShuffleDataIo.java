package firesteel.spark;

import java.util.Collections;
import java.util.Map;
import org.apache.spark.MapOutputTrackerMaster;
import org.apache.spark.ShuffleStatus;
import org.apache.spark.SparkConf;
import org.apache.spark.SparkEnv;
import org.apache.spark.shuffle.api.ShuffleDataIO;
import org.apache.spark.shuffle.api.ShuffleDriverComponents;
import org.apache.spark.shuffle.api.ShuffleExecutorComponents;
import scala.Option;

/** Tells Spark whether the store is reliable, and the store when a shuffle is no longer needed. */
public final class StoreShuffleDataIo implements ShuffleDataIO, ShuffleDriverComponents {
  /** Spark looks for exactly this constructor. */
  public StoreShuffleDataIo(SparkConf conf) {
    if (!StoreShuffleManager.class.getName().equals(conf.get("spark.shuffle.manager", ""))) {
      throw new IllegalArgumentException(
          "spark.shuffle.manager must be " + StoreShuffleManager.class.getName());
    }
  }

  @Override
  public ShuffleExecutorComponents executor() {
    throw new UnsupportedOperationException("The shuffle manager writes to the store itself.");
  }

  @Override
  public ShuffleDriverComponents driver() {
    return this;
  }

  @Override
  public Map<String, String> initializeApplication() {
    return Collections.emptyMap();
  }

  @Override
  public void cleanupApplication() {
    // The manager does it when it stops, which is after the last task.
  }

  @Override
  public void removeShuffle(int shuffleId, boolean blocking) {
    forgetOutputs(shuffleId);
    manager().unregisterShuffle(shuffleId);
  }

  @Override
  public boolean supportsReliableStorage() {
    return manager().isReliable();
  }

  /**
   * Spark SQL removes a query's shuffles and still counts on their outputs. A stage that read them
   * again would spend one of its four attempts on finding out about each.
   */
  private static void forgetOutputs(int shuffleId) {
    MapOutputTrackerMaster tracker = (MapOutputTrackerMaster) SparkEnv.get().mapOutputTracker();
    Option<ShuffleStatus> status = tracker.shuffleStatuses().get(shuffleId);
    if (status.isDefined()) {
      status.get().removeOutputsOnExecutor(StoreHandle.location(shuffleId).executorId());
    }
  }

  private static StoreShuffleManager manager() {
    return (StoreShuffleManager) SparkEnv.get().shuffleManager();
  }
}
