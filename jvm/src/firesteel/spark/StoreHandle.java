package firesteel.spark;

import com.fasterxml.jackson.databind.node.ObjectNode;
import org.apache.spark.ShuffleDependency;
import org.apache.spark.shuffle.BaseShuffleHandle;
import org.apache.spark.storage.BlockManagerId;
import scala.Option;

/** Carries the store's ticket from the driver to the tasks. */
final class StoreHandle<K, V, C> extends BaseShuffleHandle<K, V, C> {
  private static final long serialVersionUID = 1;

  private final int maps;
  private final String ticket;

  StoreHandle(int id, ShuffleDependency<K, V, C> dependency, int maps, String ticket) {
    super(id, dependency);
    this.maps = maps;
    this.ticket = ticket;
  }

  ObjectNode toJson() {
    ObjectNode shuffle =
        Json.object().put("id", shuffleId()).put("maps", maps).put("ticket", ticket);
    return shuffle.put("partitions", dependency().partitioner().numPartitions());
  }

  /**
   * Where Spark believes the outputs to be: on an executor that stands for this shuffle alone. So
   * the loss of a real executor costs no output, and a fetch failure costs exactly these.
   */
  BlockManagerId location() {
    return BlockManagerId.apply("store-" + shuffleId(), "shuffle-store", 1, Option.empty());
  }
}
