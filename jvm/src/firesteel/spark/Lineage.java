package firesteel.spark;

import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Deque;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import org.apache.spark.CleanerListener;
import org.apache.spark.rdd.DeterministicLevel;
import org.apache.spark.scheduler.SparkListener;
import org.apache.spark.scheduler.SparkListenerJobStart;
import org.apache.spark.scheduler.SparkListenerStageCompleted;
import org.apache.spark.scheduler.SparkListenerStageSubmitted;
import org.apache.spark.scheduler.StageInfo;
import org.apache.spark.storage.RDDInfo;

/** Which shuffles each shuffle is computed from. Spark's scheduler forgets that after each job. */
final class Lineage extends SparkListener implements CleanerListener {
  /** Only for shuffles whose maps Spark runs again one by one. */
  private final Map<Integer, List<Integer>> parents = new HashMap<>();

  private final Set<Integer> running = new HashSet<>();

  /**
   * Every shuffle that this one is computed from. There is no answer if it or one of those is
   * unknown, indeterminate, a barrier, or being computed now.
   */
  synchronized Optional<Set<Integer>> settledAncestors(int shuffleId) {
    Set<Integer> ancestors = new HashSet<>();
    Deque<Integer> unvisited = new ArrayDeque<>();
    unvisited.add(shuffleId);
    while (!unvisited.isEmpty()) {
      int next = unvisited.remove();
      if (!parents.containsKey(next) || running.contains(next)) {
        return Optional.empty();
      }
      for (int parent : parents.get(next)) {
        if (ancestors.add(parent)) {
          unvisited.add(parent);
        }
      }
    }
    return Optional.of(ancestors);
  }

  /** A job lists all of its stages, even those that it will skip. */
  @Override
  public synchronized void onJobStart(SparkListenerJobStart job) {
    List<StageInfo> stages = Versions.list(job, "stageInfos");
    Map<Integer, Integer> shuffleOfStage = new HashMap<>();
    for (StageInfo stage : stages) {
      shuffleOfStage.put(stage.stageId(), shuffleOf(stage));
    }
    for (StageInfo stage : stages) {
      if (stage.shuffleDepId().isDefined() && !runsAgainAsWhole(stage)) {
        List<Integer> inputs = new ArrayList<>();
        for (Object parent : Versions.list(stage, "parentIds")) {
          inputs.add(shuffleOfStage.getOrDefault(parent, -1));
        }
        // A checkpoint may cut a lineage later, but older outputs were made from the first one.
        parents.putIfAbsent(shuffleOf(stage), inputs);
      }
    }
  }

  @Override
  public synchronized void onStageSubmitted(SparkListenerStageSubmitted submitted) {
    running.add(shuffleOf(submitted.stageInfo()));
  }

  @Override
  public synchronized void onStageCompleted(SparkListenerStageCompleted completed) {
    running.remove(shuffleOf(completed.stageInfo()));
  }

  @Override
  public synchronized void shuffleCleaned(int shuffleId) {
    parents.remove(shuffleId);
  }

  @Override
  public void rddCleaned(int rddId) {}

  @Override
  public void broadcastCleaned(long broadcastId) {}

  @Override
  public void accumCleaned(long accumulatorId) {}

  @Override
  public void checkpointCleaned(long rddId) {}

  /** No shuffle has the id -1, which stands for a result stage. */
  private static Integer shuffleOf(StageInfo stage) {
    return stage.shuffleDepId().isDefined() ? (Integer) stage.shuffleDepId().get() : -1;
  }

  private static boolean runsAgainAsWhole(StageInfo stage) {
    for (RDDInfo rdd : Versions.<RDDInfo>list(stage, "rddInfos")) {
      boolean isIndeterminate =
          rdd.outputDeterministicLevel().equals(DeterministicLevel.INDETERMINATE());
      if (isIndeterminate || rdd.isBarrier()) {
        return true;
      }
    }
    return false;
  }
}
