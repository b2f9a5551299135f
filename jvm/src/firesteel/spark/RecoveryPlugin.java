package firesteel.spark;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.File;
import java.io.IOException;
import java.nio.file.Files;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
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
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;
import scala.Tuple2;

/** Before an executor takes its first task, offers the driver the intact map outputs it finds. */
public final class RecoveryPlugin implements SparkPlugin, ExecutorPlugin {
  private static final Logger LOG = LoggerFactory.getLogger(RecoveryPlugin.class);
  private static final String OLD_PROTOCOL = "spark.shuffle.useOldFetchProtocol";

  /** Never closed: it holds the lock that tells other executors that this one lives. */
  private Native store;

  @Override
  public DriverPlugin driverPlugin() {
    return new RecoveryDriver();
  }

  @Override
  public ExecutorPlugin executorPlugin() {
    return this;
  }

  @Override
  public void init(PluginContext context, Map<String, String> extraConf) {
    if (context.conf().getBoolean(OLD_PROTOCOL, false)) {
      LOG.warn("Recovering nothing: with {}, attempts of a map share one name", OLD_PROTOCOL);
      return;
    }
    BlockManager blocks = SparkEnv.get().blockManager();
    blocks.diskBlockManager().deleteFilesOnStop_$eq(false);
    SparkConf conf = context.conf().clone();
    conf.set("spark.local.dir", directories(blocks, File::getParent));
    conf.set("spark.firesteel.localDisk.directories", directories(blocks, File::getPath));
    conf.set("spark.firesteel.localDisk.contextId", extraConf.get(RecoveryDriver.CONTEXT_ID));
    Map<Integer, List<Long>> mapIds = new HashMap<>();
    int intact = 0;
    try {
      store = new Native("local-disk", conf);
      for (JsonNode found : store.ask("recover", Json.object())) {
        if (found.get("fault").isNull()) {
          adopt(blocks, found);
          int shuffleId = found.get("shuffleId").asInt();
          mapIds.putIfAbsent(shuffleId, new ArrayList<>());
          mapIds.get(shuffleId).add(found.get("mapId").asLong());
          intact++;
        } else {
          LOG.warn("Not recovering a map output: {}", found.get("fault").asText());
        }
      }
    } catch (IOException e) {
      LOG.warn("Recovery stopped; Spark will compute the remaining map outputs again", e);
    }
    try {
      Object accepted = context.ask(new Tuple2<>(blocks.blockManagerId(), mapIds));
      LOG.info("Recovered {} of {} intact map outputs", accepted, intact);
    } catch (Exception e) {
      LOG.warn("The driver did not take the map outputs; Spark will compute them again", e);
    }
  }

  private static String directories(BlockManager blocks, Function<File, String> name) {
    return Arrays.stream(blocks.diskBlockManager().localDirs())
        .map(name)
        .collect(Collectors.joining(","));
  }

  private static void adopt(BlockManager blocks, JsonNode found) throws IOException {
    for (JsonNode path : found.get("files")) {
      File source = new File(path.asText());
      Files.move(source.toPath(), blocks.diskBlockManager().getFile(source.getName()).toPath());
    }
  }
}
