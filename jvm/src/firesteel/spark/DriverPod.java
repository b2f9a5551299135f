package firesteel.spark;

import io.fabric8.kubernetes.api.model.Pod;
import io.fabric8.kubernetes.api.model.PodList;
import io.fabric8.kubernetes.api.model.Status;
import io.fabric8.kubernetes.client.KubernetesClient;
import io.fabric8.kubernetes.client.KubernetesClientException;
import java.time.Duration;

/** Finds the driver's own pod, which owns the executors. */
final class DriverPod {
  static final String NAME_KEY = "spark.kubernetes.driver.pod.name";
  private static final Duration PATIENCE = Duration.ofMinutes(5);

  private DriverPod() {}

  /** Only the API server's own answer, or minutes without one, makes this fail. */
  static Pod find(KubernetesClient client, String namespace, String name)
      throws InterruptedException {
    Patience patience = new Patience(PATIENCE);
    Pod pod;
    while (true) {
      try {
        pod = fetch(client, namespace, name);
        break;
      } catch (RuntimeException e) {
        if (isForbidden(e) || !patience.pauseAfter("Cannot read the driver's pod: " + e)) {
          throw e;
        }
      }
    }
    if (pod == null) {
      throw new IllegalArgumentException(
          NAME_KEY + ": there is no pod " + name + " in " + namespace);
    }
    return pod;
  }

  /** Returns null if the API server says that there is no such pod. */
  private static Pod fetch(KubernetesClient client, String namespace, String name) {
    Pod pod = client.pods().inNamespace(namespace).withName(name).get();
    if (pod != null && pod.getMetadata() != null && pod.getMetadata().getUid() != null) {
      return pod;
    }
    // fabric8 turns any 404 into null, a proxy's too. An empty list can only be the API server's.
    PodList list = client.pods().inNamespace(namespace).withField("metadata.name", name).list();
    if (list == null
        || list.getMetadata() == null
        || list.getMetadata().getResourceVersion() == null) {
      throw new IllegalStateException("the reply is not the API server's");
    }
    return list.getItems().isEmpty() ? null : list.getItems().get(0);
  }

  /** A proxy's page has no reason. */
  private static boolean isForbidden(RuntimeException e) {
    if (!(e instanceof KubernetesClientException)) {
      return false;
    }
    Status status = ((KubernetesClientException) e).getStatus();
    return status != null && "Forbidden".equals(status.getReason());
  }
}
