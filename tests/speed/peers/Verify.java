import java.io.File;
import java.util.Arrays;
import org.apache.spark.shuffle.KubernetesLocalDiskShuffleExecutorComponents;
import org.apache.spark.storage.BlockId;

/** Prints the median time that Spark takes to verify map outputs. */
public final class Verify {
  private Verify() {}

  /** Takes each output's data, checksum and index files. */
  public static void main(String[] paths) {
    double[] seconds = new double[5];
    for (int round = 0; round < seconds.length; round++) {
      long began = System.nanoTime();
      for (int i = 0; i < paths.length; i += 3) {
        File data = new File(paths[i]);
        if (!KubernetesLocalDiskShuffleExecutorComponents.verifyChecksum(
            "ADLER32",
            BlockId.apply(data.getName()),
            new File(paths[i + 1]),
            new File(paths[i + 2]),
            data)) {
          throw new IllegalStateException("Spark finds fault with " + data);
        }
      }
      seconds[round] = (System.nanoTime() - began) / 1e9;
    }
    Arrays.sort(seconds);
    System.out.println(seconds[seconds.length / 2]);
  }
}
