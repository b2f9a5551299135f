package firesteel.spark;

import com.fasterxml.jackson.databind.node.ArrayNode;
import java.util.ArrayList;
import java.util.HashSet;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.spark.scheduler.cluster.CoarseGrainedClusterMessages.IsExecutorAlive;
import org.apache.spark.scheduler.cluster.CoarseGrainedSchedulerBackend;
import scala.reflect.ClassTag$;

/** What the driver knows of each executor. The agent is told of every change. */
final class ExecutorStates {
  /** In lower case, these are words of the agent's protocol. */
  private enum State {
    REGISTERED,
    /** The driver has removed it. This is final, since no id is used twice. */
    DROPPED,
    /** It never registered, and the agent wants its pod gone. */
    BARRED
  }

  private final Agent agent;
  private final CoarseGrainedSchedulerBackend backend;
  private final Map<String, State> states = new ConcurrentHashMap<>();

  /** Executors that the agent has asked to bar, and that may have been registering just then. */
  private final Set<String> unanswered = ConcurrentHashMap.newKeySet();

  ExecutorStates(Agent agent, CoarseGrainedSchedulerBackend backend) {
    this.agent = agent;
    this.backend = backend;
  }

  /** Whether the driver must not let the executor register, since its pod may be deleted. */
  boolean isRefused(String id) {
    State state = states.get(id);
    return state == State.BARRED || state == State.DROPPED;
  }

  synchronized void added(String id) {
    State state = states.get(id);
    if (state == null || state == State.BARRED) {
      states.put(id, State.REGISTERED);
      announce(id);
    }
  }

  /** Spark also removes executors that never registered, once it sees their pods end. */
  synchronized void removed(String id) {
    State state = states.get(id);
    if (state == null || state == State.REGISTERED) {
      states.put(id, State.DROPPED);
      announce(id);
    }
  }

  /** The next {@link #reconcile} answers. */
  synchronized void bar(String id) {
    states.putIfAbsent(id, State.BARRED);
    unanswered.add(id);
  }

  /**
   * Answers the agent's questions, and makes up for events that Spark's listener bus has dropped.
   * It holds no lock while it asks the backend, which calls the allocator under its own.
   */
  void reconcile() {
    List<String> asked = new ArrayList<>(unanswered);
    if (!asked.isEmpty()) {
      // The endpoint takes one message at a time, so any answer follows a registration under way.
      IsExecutorAlive question = new IsExecutorAlive(asked.get(0));
      backend.driverEndpoint().askSync(question, ClassTag$.MODULE$.<Boolean>apply(Boolean.class));
    }
    // This comes first, so that an executor that registers in between is not taken for gone.
    Set<String> gone = registered();
    for (String id : Json.list(backend.getExecutorsWithRegistrationTs().keysIterator())) {
      gone.remove(id);
      added(id);
    }
    gone.forEach(this::removed);
    for (String id : asked) {
      unanswered.remove(id);
      announce(id);
    }
  }

  private Set<String> registered() {
    Set<String> ids = new HashSet<>();
    for (Map.Entry<String, State> entry : states.entrySet()) {
      if (entry.getValue() == State.REGISTERED) {
        ids.add(entry.getKey());
      }
    }
    return ids;
  }

  private synchronized void announce(String id) {
    // An executor that someone started by hand may have any id.
    if (!id.matches("[0-9]{1,18}")) {
      return;
    }
    String state = states.get(id).name().toLowerCase(Locale.ROOT);
    ArrayNode executor = Json.array().add(Long.parseLong(id)).add(state);
    agent.tell("executor " + id, Json.object().set("executor", executor).toString());
  }
}
