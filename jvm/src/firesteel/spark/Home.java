package firesteel.spark;

import java.io.File;

/** The directory that holds firesteel's binary and its JNI library. */
final class Home {
  private Home() {}

  static String file(String name) {
    String home = System.getenv("FIRESTEEL_HOME");
    File file = new File(home == null || home.isEmpty() ? "/opt/firesteel" : home, name);
    if (!file.isFile()) {
      throw new IllegalStateException(
          file + " is missing: add firesteel to the image, or point FIRESTEEL_HOME at it");
    }
    return file.getAbsolutePath();
  }
}
