package firesteel.spark;

import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.IOException;
import java.io.ObjectOutputStream;
import org.apache.spark.ShuffleDependency;
import org.apache.spark.shuffle.BaseShuffleHandle;
import org.apache.spark.storage.BlockManagerId;
import scala.Option;

/** Carries the store's ticket from the driver to the tasks. */
final class StoreHandle<K, V, C> extends BaseShuffleHandle<K, V, C> {
  private static final long serialVersionUID = 1;

  /** Only the driver has it. */
  private final transient Registration registration;

  private volatile ObjectNode shuffle;

  StoreHandle(ShuffleDependency<K, V, C> dependency, Registration registration) throws IOException {
    super(registration.shuffleId(), dependency);
    this.registration = registration;
    shuffle = registration.renew(dependency);
  }

  ObjectNode toJson() {
    return shuffle;
  }

  /** Spark serialises a handle for each attempt of a stage, and gives no other sign of a rerun. */
  private void writeObject(ObjectOutputStream stream) throws IOException {
    if (registration != null) {
      shuffle = registration.renew(dependency());
    }
    stream.defaultWriteObject();
  }

  /**
   * Where Spark believes the outputs to be: on an executor that stands for this shuffle alone. So
   * the loss of a real executor costs no output, and a fetch failure costs exactly these.
   */
  static BlockManagerId location(int shuffleId) {
    return BlockManagerId.apply("store-" + shuffleId, "shuffle-store", 1, Option.empty());
  }
}
