package firesteel.spark;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.File;
import java.io.IOException;
import java.nio.file.Files;
import java.util.Arrays;
import java.util.Map;
import java.util.function.Function;
import java.util.stream.Collectors;
import org.apache.spark.SparkConf;
import org.apache.spark.SparkEnv;
import org.apache.spark.api.plugin.DriverPlugin;
import org.apache.spark.api.plugin.ExecutorPlugin;
import org.apache.spark.api.plugin.PluginContext;
import org.apache.spark.api.plugin.SparkPlugin;
import org.apache.spark.storage.BlockManager;
import org.apache.spark.storage.ShuffleIndexBlockId;
import org.apache.spark.storage.StorageLevel;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** Before an executor takes its first task, announces the intact map outputs on its volumes. */
public final class RecoveryPlugin implements SparkPlugin, ExecutorPlugin {
  private static final Logger LOG = LoggerFactory.getLogger(RecoveryPlugin.class);

  /** Never closed: it holds the lock that tells other executors that this one lives. */
  private Native store;

  @Override
  public DriverPlugin driverPlugin() {
    return null;
  }

  @Override
  public ExecutorPlugin executorPlugin() {
    return this;
  }

  @Override
  public void init(PluginContext context, Map<String, String> extraConf) {
    BlockManager blocks = SparkEnv.get().blockManager();
    blocks.diskBlockManager().deleteFilesOnStop_$eq(false);
    SparkConf conf = context.conf().clone();
    conf.set("spark.local.dir", directories(blocks, File::getParent));
    conf.set("spark.firesteel.localDisk.directories", directories(blocks, File::getPath));
    try {
      store = new Native("local-disk", conf);
      int recovered = 0;
      for (JsonNode found : store.ask("recover", Json.object())) {
        if (found.get("fault").isNull()) {
          adopt(blocks, found);
          recovered++;
        } else {
          LOG.warn("Not recovering a map output: {}", found.get("fault").asText());
        }
      }
      LOG.info("Recovered {} map outputs", recovered);
    } catch (IOException e) {
      LOG.warn("Recovery stopped; Spark will compute the remaining map outputs again", e);
    }
  }

  private static String directories(BlockManager blocks, Function<File, String> name) {
    return Arrays.stream(blocks.diskBlockManager().localDirs())
        .map(name)
        .collect(Collectors.joining(","));
  }

  /** The driver takes the report of an index for the whole output, so it comes after every move. */
  private static void adopt(BlockManager blocks, JsonNode found) throws IOException {
    File index = null;
    for (JsonNode path : found.get("files")) {
      File source = new File(path.asText());
      index = blocks.diskBlockManager().getFile(source.getName());
      Files.move(source.toPath(), index.toPath());
    }
    ShuffleIndexBlockId id =
        new ShuffleIndexBlockId(found.get("shuffleId").asInt(), found.get("mapId").asLong(), 0);
    Versions.call(
        blocks.master(),
        "updateBlockInfo",
        blocks.blockManagerId(),
        id,
        StorageLevel.DISK_ONLY(),
        0L,
        index.length());
  }
}
