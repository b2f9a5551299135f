package firesteel.spark;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ArrayNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import io.fabric8.kubernetes.api.model.Pod;
import io.fabric8.kubernetes.client.KubernetesClient;
import io.fabric8.kubernetes.client.utils.Serialization;
import java.lang.reflect.Field;
import java.util.Map;
import java.util.TreeMap;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import org.apache.spark.SecurityManager;
import org.apache.spark.SparkConf;
import org.apache.spark.SparkContext;
import org.apache.spark.deploy.k8s.submit.KubernetesClientUtils;
import org.apache.spark.resource.ExecutorResourceRequest;
import org.apache.spark.resource.ResourceProfile;
import org.apache.spark.scheduler.ExecutorExited;
import org.apache.spark.scheduler.SparkListener;
import org.apache.spark.scheduler.SparkListenerApplicationEnd;
import org.apache.spark.scheduler.SparkListenerExecutorAdded;
import org.apache.spark.scheduler.SparkListenerExecutorRemoved;
import org.apache.spark.scheduler.cluster.CoarseGrainedClusterMessages.IsExecutorAlive;
import org.apache.spark.scheduler.cluster.k8s.AbstractPodsAllocator;
import org.apache.spark.scheduler.cluster.k8s.ExecutorPodsSnapshotsStore;
import org.apache.spark.scheduler.cluster.k8s.KubernetesClusterSchedulerBackend;
import org.apache.spark.scheduler.cluster.k8s.KubernetesExecutorBuilder;
import org.apache.spark.util.Clock;
import org.apache.spark.util.ThreadUtils;
import org.apache.spark.util.Utils;
import scala.Option;
import scala.Tuple2;
import scala.reflect.ClassTag$;

/** Passes the driver's targets and executor events to the agent, which decides and acts. */
public final class AgentPodsAllocator extends AbstractPodsAllocator {
  private static final int PROTOCOL = 1;

  private final SparkConf conf;
  private final SecurityManager security;
  private final ExecutorPodsSnapshotsStore snapshots;
  private final ExecutorService decoder =
      ThreadUtils.newDaemonSingleThreadExecutor("firesteel-endings");
  private final Option<Pod> driverPod;
  private final Map<Integer, ObjectNode> targets = new TreeMap<>();
  private final Map<String, String> standings = new ConcurrentHashMap<>();
  private KubernetesClusterSchedulerBackend backend;
  private Agent agent;

  /** Spark looks for exactly this constructor. */
  public AgentPodsAllocator(
      SparkConf conf,
      SecurityManager security,
      KubernetesExecutorBuilder builder,
      KubernetesClient client,
      ExecutorPodsSnapshotsStore snapshots,
      Clock clock) {
    this.conf = conf;
    this.security = security;
    this.snapshots = snapshots;
    // Spark reads this next. The agent's watch stands in for its own.
    conf.setIfMissing("spark.kubernetes.executor.enableApiWatcher", "false");
    String namespace = conf.get("spark.kubernetes.namespace", "default");
    String name = conf.get("spark.kubernetes.driver.pod.name", null);
    driverPod =
        Option.apply(
            name == null ? null : client.pods().inNamespace(namespace).withName(name).get());
    if (name != null && driverPod.isEmpty()) {
      throw new IllegalArgumentException(
          "spark.kubernetes.driver.pod.name: there is no pod " + name + " in " + namespace);
    }
  }

  @Override
  public void start(String applicationId, KubernetesClusterSchedulerBackend schedulerBackend) {
    backend = schedulerBackend;
    ObjectNode start = Json.object().put("protocol", PROTOCOL).put("appId", applicationId);
    start.put("sparkVersion", context().version()).put("user", Utils.getCurrentUserName());
    start.put("secret", security.getSecretKey()).set("conf", Json.of(conf));
    if (driverPod.isDefined()) {
      ObjectNode pod = start.putObject("pod").put("name", driverPod.get().getMetadata().getName());
      pod.put("uid", driverPod.get().getMetadata().getUid());
    }
    String configMap = KubernetesClientUtils.configMapNameExecutor();
    scala.collection.immutable.Map<String, String> files =
        KubernetesClientUtils.buildSparkConfDirFilesMap(
            configMap, conf, scala.collection.immutable.Map$.MODULE$.empty());
    ArrayNode names = start.put("configMap", configMap).putArray("confFiles");
    Json.list(files.iterator()).forEach(file -> names.add(file._1()));

    agent = new Agent(start, this::hear);
    context().listenerBus().addToQueue(new Events(), "firesteel");
    agent.start();
  }

  @Override
  public synchronized void setTotalExpectedExecutors(
      scala.collection.immutable.Map<ResourceProfile, Object> totals) {
    for (Tuple2<ResourceProfile, Object> total : Json.list(totals.iterator())) {
      ObjectNode target = Json.object().put("profile", total._1().id());
      ObjectNode resources = target.put("count", (Integer) total._2()).putObject("resources");
      for (ExecutorResourceRequest request : total._1().executorResourcesJMap().values()) {
        ObjectNode resource = resources.putObject(request.resourceName());
        resource.put("amount", request.amount()).put("vendor", request.vendor());
      }
      targets.put(total._1().id(), target);
    }
    agent.tell(
        "targets", Json.object().set("targets", Json.array().addAll(targets.values())).toString());
  }

  @Override
  public Option<Pod> driverPod() {
    return driverPod;
  }

  @Override
  public boolean isDeleted(String executorId) {
    return "barred".equals(standings.get(executorId));
  }

  @Override
  public void stop(String applicationId) {
    try {
      if (agent != null) {
        agent.stop();
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
  }

  private void hear(JsonNode message) {
    if (message.has("bar")) {
      bar(message.get("bar").asText());
    } else if (message.has("ending")) {
      // On a thread of its own, so that a wave of endings does not hold the agent up.
      String pod = message.get("ending").toString();
      decoder.execute(() -> snapshots.updatePod(Serialization.unmarshal(pod, Pod.class)));
    } else if (message.has("lost")) {
      ExecutorExited reason = new ExecutorExited(-1, false, "Its container was restarted.");
      backend.doRemoveExecutor(message.get("lost").asText(), reason);
    }
  }

  /** The endpoint takes one message at a time, so its answer follows any registration under way. */
  private void bar(String id) {
    standings.putIfAbsent(id, "barred");
    boolean isAlive =
        !context().isStopped()
            && backend
                .driverEndpoint()
                .askSync(new IsExecutorAlive(id), ClassTag$.MODULE$.<Boolean>apply(Boolean.class));
    announce(id, isAlive ? "registered" : null);
  }

  /** A null standing repeats the last one. A dropped executor stays dropped. */
  private synchronized void announce(String id, String standing) {
    if (standing != null && !"dropped".equals(standings.get(id))) {
      standings.put(id, standing);
    }
    ArrayNode executor = Json.array().add(Long.parseLong(id)).add(standings.get(id));
    agent.tell("executor " + id, Json.object().set("executor", executor).toString());
  }

  /** The context is still being constructed, so only its backend knows it. */
  private SparkContext context() {
    for (Field field : KubernetesClusterSchedulerBackend.class.getDeclaredFields()) {
      if (field.getType() == SparkContext.class) {
        try {
          field.setAccessible(true);
          return (SparkContext) field.get(backend);
        } catch (IllegalAccessException e) {
          throw new IllegalStateException(e);
        }
      }
    }
    throw new IllegalStateException("firesteel.jar does not support this release of Spark");
  }

  private final class Events extends SparkListener {
    @Override
    public void onExecutorAdded(SparkListenerExecutorAdded added) {
      announce(added.executorId(), "registered");
    }

    @Override
    public void onExecutorRemoved(SparkListenerExecutorRemoved removed) {
      announce(removed.executorId(), "dropped");
    }

    @Override
    public void onApplicationEnd(SparkListenerApplicationEnd end) {
      agent.tell("ending", "\"ending\"");
    }
  }
}
