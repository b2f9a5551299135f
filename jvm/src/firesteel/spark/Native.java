package firesteel.spark;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.File;
import java.io.IOException;
import org.apache.spark.SparkConf;
import org.apache.spark.SparkEnv;
import scala.Option;

/**
 * A shuffle store in the JNI library. Its writers and readers are numbers, to be closed, and never
 * used again. Bytes are copied in both directions, so a store holds no memory of the JVM's.
 */
final class Native implements AutoCloseable {
  private static final String LIBRARY = Home.file(System.mapLibraryName("firesteeljni"));

  static {
    System.load(LIBRARY);
  }

  private final String name;
  private final long store;
  private final long bufferBytes;

  Native(String name, SparkConf conf) throws IOException {
    ObjectNode job = Json.object().put("appId", conf.get("spark.app.id"));
    job.put("sparkVersion", org.apache.spark.package$.MODULE$.SPARK_VERSION());
    job.put("namespace", conf.get("spark.kubernetes.namespace", "default"))
        .set("conf", Json.of(conf));
    this.name = name;
    store = open(new File(LIBRARY).getParent(), name, job.toString(), encryptionKey());
    bufferBytes = ask("bufferBytes", Json.object()).asLong();
  }

  /** Empty unless Spark encrypts what it writes. It is not in the conf, so no store sees it. */
  private static byte[] encryptionKey() {
    Option<byte[]> key = SparkEnv.get().securityManager().getIOEncryptionKey();
    return key.isDefined() ? key.get() : new byte[0];
  }

  /** The most memory in which a map task may gather records. */
  long bufferBytes() {
    return bufferBytes;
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

  @Override
  public void close() {
    close(store);
  }

  static native void close(long handle);

  private static native long open(String home, String name, String job, byte[] key)
      throws IOException;

  private static native String call(long store, String operation, String argument)
      throws IOException;

  static native void writeBytes(long writer, byte[] fragments, int length) throws IOException;

  static native long[] commit(long writer) throws IOException;

  /** Returns how much of the array it has filled, which is 0 only at the end. */
  static native int readInto(long reader, byte[] chunk) throws IOException;
}
