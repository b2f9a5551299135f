package firesteel.spark;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.File;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Queue;
import java.util.concurrent.ConcurrentLinkedQueue;
import org.apache.spark.SparkConf;

/** A shuffle store in the JNI library. Its writers and readers are numbers, to be closed. */
final class Native implements AutoCloseable {
  private static final String LIBRARY = Home.file(System.mapLibraryName("firesteeljni"));
  private static final int BUFFER_BYTES = 256 << 10;

  /** Only a collection frees a direct buffer, so they are used again. */
  private static final Queue<ByteBuffer> BUFFERS = new ConcurrentLinkedQueue<>();

  static {
    System.load(LIBRARY);
  }

  private final String name;
  private final long store;

  Native(String name, SparkConf conf) throws IOException {
    ObjectNode job = Json.object().put("appId", conf.get("spark.app.id"));
    job.put("sparkVersion", org.apache.spark.package$.MODULE$.SPARK_VERSION());
    job.put("namespace", conf.get("spark.kubernetes.namespace", "default"))
        .set("conf", Json.of(conf));
    this.name = name;
    store = open(new File(LIBRARY).getParent(), name, job.toString());
  }

  JsonNode ask(String operation, JsonNode argument) throws IOException {
    try {
      return Json.parse(call(store, operation, argument.toString()));
    } catch (IOException e) {
      throw blame(e);
    }
  }

  /** Names the store in an error of its own. */
  IOException blame(IOException error) {
    return new IOException("the shuffle store " + name + ": " + error.getMessage());
  }

  static ByteBuffer takeBuffer() {
    ByteBuffer used = BUFFERS.poll();
    return used != null
        ? used
        : ByteBuffer.allocateDirect(BUFFER_BYTES).order(ByteOrder.nativeOrder());
  }

  static void giveBack(ByteBuffer buffer) {
    buffer.clear();
    BUFFERS.add(buffer);
  }

  @Override
  public void close() {
    close(store);
  }

  static native void close(long handle);

  private static native long open(String home, String name, String job) throws IOException;

  private static native String call(long store, String operation, String argument)
      throws IOException;

  static native void write(long writer, ByteBuffer fragments, int length) throws IOException;

  static native long[] commit(long writer) throws IOException;

  static native int read(long reader, ByteBuffer buffer) throws IOException;
}
