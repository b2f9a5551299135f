package firesteel.spark;

import com.fasterxml.jackson.databind.node.ArrayNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.DataInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.nio.ByteBuffer;
import java.util.Map;
import java.util.TreeMap;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import org.apache.spark.SparkEnv;
import org.apache.spark.TaskContext;
import org.apache.spark.shuffle.FetchFailedException;
import org.apache.spark.shuffle.ShuffleReadMetricsReporter;
import org.apache.spark.storage.BlockId;
import org.apache.spark.storage.BlockManagerId;
import org.apache.spark.storage.ShuffleBlockId;
import scala.Tuple2;
import scala.Tuple3;
import scala.collection.Iterator;
import scala.collection.Seq;

/** The bytes of a reduce task's blocks. Spark's map statuses say which attempts count. */
final class StoreInput extends InputStream {
  /** The G1 collector gives an array of 512 KiB or more a region to itself. */
  private static final int CHUNK_BYTES = 480 << 10;

  private final StoreHandle<?, ?, ?> handle;
  private final ShuffleReadMetricsReporter metrics;
  private final int startPartition;
  private final Channel reader;

  /**
   * They take turns. The store fills one and the task reads another, while the row that the task
   * got last may still point into the third.
   */
  private final byte[][] arrays = new byte[3][];

  private int turn;
  private ByteBuffer chunk = ByteBuffer.allocate(0);

  /** The store fetches one chunk while the task works on the one before. Null at the end. */
  private Future<ByteBuffer> nextChunk;

  private long waitedNanos;

  StoreInput(
      Native store,
      StoreHandle<?, ?, ?> handle,
      int startMap,
      int endMap,
      int startPartition,
      int endPartition,
      TaskContext context,
      ShuffleReadMetricsReporter metrics) {
    this.handle = handle;
    this.metrics = metrics;
    this.startPartition = startPartition;
    ObjectNode selection = Json.object();
    selection.putObject("maps").put("start", startMap).put("end", endMap);
    selection.putObject("partitions").put("start", startPartition).put("end", endPartition);
    selection.set("shuffle", handle.toJson());
    selection.set("blocks", blocks(startMap, endMap, endPartition));
    long began = System.nanoTime();
    try {
      reader = new Channel(store, "openReader", selection, context);
    } catch (IOException e) {
      throw failure(e);
    }
    countWait(began);
    nextChunk = fetch();
  }

  private Future<ByteBuffer> fetch() {
    turn = (turn + 1) % arrays.length;
    if (arrays[turn] == null) {
      arrays[turn] = new byte[CHUNK_BYTES];
    }
    byte[] array = arrays[turn];
    return reader.start(source -> ByteBuffer.wrap(array, 0, Native.readInto(source, array)));
  }

  private ArrayNode blocks(int startMap, int endMap, int endPartition) {
    Iterator<Tuple2<BlockManagerId, Seq<Tuple3<BlockId, Object, Object>>>> locations =
        SparkEnv.get()
            .mapOutputTracker()
            .getMapSizesByExecutorId(
                handle.shuffleId(), startMap, endMap, startPartition, endPartition);
    Map<Integer, ArrayNode> byMap = new TreeMap<>();
    for (Tuple2<BlockManagerId, Seq<Tuple3<BlockId, Object, Object>>> location :
        Json.list(locations)) {
      for (Tuple3<BlockId, Object, Object> block : Json.list(location._2().iterator())) {
        ShuffleBlockId id = (ShuffleBlockId) block._1();
        ArrayNode entry =
            byMap.computeIfAbsent(
                (Integer) block._3(),
                index ->
                    Json.array()
                        .add(Json.object().put("index", index).put("id", id.mapId()))
                        .add(Json.array()));
        ((ArrayNode) entry.get(1)).add(id.reduceId());
        metrics.incRemoteBlocksFetched(1);
      }
    }
    return Json.array().addAll(byMap.values());
  }

  /** Only the store's own end gives false. A failure is thrown again at every call. */
  boolean hasMore() {
    if (nextChunk == null) {
      return false;
    }
    reader.checkOpen();
    if (!chunk.hasRemaining()) {
      long began = System.nanoTime();
      try {
        chunk = reader.await(nextChunk);
      } catch (IOException e) {
        throw failure(e);
      }
      countWait(began);
      metrics.incRemoteBytesRead(chunk.remaining());
      nextChunk = chunk.hasRemaining() ? fetch() : null;
    }
    return chunk.hasRemaining();
  }

  /**
   * A buffer from which the caller must take the next {@code count} bytes, and no more. They are
   * copied only if they span chunks, and stay as they are until the caller takes more.
   */
  ByteBuffer withAtLeast(int count) {
    if (chunk.remaining() >= count) {
      return chunk;
    }
    byte[] bytes = new byte[count];
    try {
      new DataInputStream(this).readFully(bytes);
    } catch (IOException e) {
      throw Versions.rethrow(e);
    }
    return ByteBuffer.wrap(bytes);
  }

  @Override
  public int read() {
    reader.checkOpen();
    return hasMore() ? chunk.get() & 0xFF : -1;
  }

  @Override
  public int read(byte[] bytes, int offset, int length) {
    reader.checkOpen();
    if (length == 0) {
      return 0;
    }
    if (!hasMore()) {
      return -1;
    }
    int count = Math.min(length, chunk.remaining());
    chunk.get(bytes, offset, count);
    return count;
  }

  @Override
  public void close() {
    reader.close();
  }

  private void countWait(long began) {
    waitedNanos += System.nanoTime() - began;
    long millis = TimeUnit.NANOSECONDS.toMillis(waitedNanos);
    metrics.incFetchWaitTime(millis);
    waitedNanos -= TimeUnit.MILLISECONDS.toNanos(millis);
  }

  /**
   * A fetch failure runs the map stage again. That would not mend a bug in the store, and is not
   * needed if the store says that it still has the data.
   */
  private RuntimeException failure(IOException error) {
    String message = error.getMessage();
    if (message.contains(": panicked") || message.contains("no shuffle data is lost")) {
      return new IllegalStateException(message);
    }
    return Versions.rethrow(
        new FetchFailedException(
            StoreHandle.location(handle.shuffleId()),
            handle.shuffleId(),
            -1,
            -1,
            startPartition,
            error.getMessage(),
            null));
  }
}
