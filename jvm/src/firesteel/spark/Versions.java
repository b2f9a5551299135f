package firesteel.spark;

import java.lang.invoke.MethodHandle;
import java.lang.invoke.MethodHandles;
import java.lang.invoke.MethodType;
import java.lang.reflect.Constructor;
import java.lang.reflect.Field;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.locks.Lock;
import org.apache.spark.ShuffleDependency;
import org.apache.spark.ShuffleStatus;

/** Calls whose shape differs between releases of Spark. Later parameters get Scala's defaults. */
final class Versions {
  private static final Class<?> ROW_CHECKSUM =
      find("org.apache.spark.shuffle.checksum.RowBasedChecksum");
  private static final MethodHandle UPDATE_ROW_CHECKSUM = updateRowChecksum();

  private Versions() {}

  static Object call(Object target, String name, Object... arguments) {
    Method method =
        Arrays.stream(target.getClass().getMethods())
            .filter(candidate -> candidate.getName().equals(name))
            .findFirst()
            .orElseThrow(() -> unsupported(name, null));
    try {
      return method.invoke(
          target, complete(arguments, method.getParameterCount(), target.getClass(), target, name));
    } catch (InvocationTargetException e) {
      throw rethrow(e.getCause());
    } catch (ReflectiveOperationException e) {
      throw unsupported(name, e);
    }
  }

  /** Calls a getter of a Seq, which is another class in Scala 2.12 than in 2.13. */
  @SuppressWarnings("unchecked")
  static <T> List<T> list(Object target, String name) {
    return Json.list(((scala.collection.Seq<T>) call(target, name)).iterator());
  }

  static Object construct(Class<?> type, Object... arguments) {
    Constructor<?> constructor = type.getConstructors()[0];
    try {
      return constructor.newInstance(
          complete(arguments, constructor.getParameterCount(), type, null, "$lessinit$greater"));
    } catch (ReflectiveOperationException e) {
      throw unsupported(type.getName(), e);
    }
  }

  /** By these, from 4.1 on, Spark sees that a stage gave other rows when it ran again. */
  static Object[] rowChecksums(ShuffleDependency<?, ?, ?> dependency) {
    return ROW_CHECKSUM == null ? new Object[0] : (Object[]) call(dependency, "rowBasedChecksums");
  }

  static void addRow(Object checksum, Object key, Object value) {
    try {
      UPDATE_ROW_CHECKSUM.invokeExact(checksum, key, value);
    } catch (Throwable e) {
      throw rethrow(e);
    }
  }

  static long combine(Object[] rowChecksums) {
    try {
      return rowChecksums.length == 0
          ? 0
          : (Long)
              ROW_CHECKSUM
                  .getMethod("getAggregatedChecksumValue", rowChecksums.getClass())
                  .invoke(null, (Object) rowChecksums);
    } catch (ReflectiveOperationException e) {
      throw unsupported("RowBasedChecksum", e);
    }
  }

  /** Whether a map has ever given other rows than the attempt before it. Only 4.1 on can tell. */
  static boolean hasChanged(ShuffleStatus status) {
    return ROW_CHECKSUM != null
        && !((scala.collection.Set<?>) call(status, "checksumMismatchIndices")).isEmpty();
  }

  static Lock writeLock(ShuffleStatus status) {
    try {
      Field field = ShuffleStatus.class.getDeclaredField("writeLock");
      field.setAccessible(true);
      return (Lock) field.get(status);
    } catch (ReflectiveOperationException e) {
      throw unsupported("ShuffleStatus.writeLock", e);
    }
  }

  /** Spark's interfaces are Scala's, and declare none of the exceptions that they expect. */
  @SuppressWarnings("unchecked")
  static <T extends Throwable> RuntimeException rethrow(Throwable error) throws T {
    throw (T) error;
  }

  private static Object[] complete(
      Object[] given, int count, Class<?> owner, Object target, String name)
      throws ReflectiveOperationException {
    Object[] arguments = Arrays.copyOf(given, count);
    for (int index = given.length; index < count; index++) {
      arguments[index] = owner.getMethod(name + "$default$" + (index + 1)).invoke(target);
    }
    return arguments;
  }

  private static Class<?> find(String name) {
    try {
      return Class.forName(name);
    } catch (ClassNotFoundException e) {
      return null;
    }
  }

  private static MethodHandle updateRowChecksum() {
    MethodType type = MethodType.methodType(void.class, Object.class, Object.class);
    try {
      return ROW_CHECKSUM == null
          ? null
          : MethodHandles.publicLookup()
              .findVirtual(ROW_CHECKSUM, "update", type)
              .asType(type.insertParameterTypes(0, Object.class));
    } catch (ReflectiveOperationException e) {
      throw unsupported("RowBasedChecksum", e);
    }
  }

  private static IllegalStateException unsupported(String what, Exception cause) {
    return new IllegalStateException(
        "firesteel.jar does not support this release of Spark: " + what, cause);
  }
}
