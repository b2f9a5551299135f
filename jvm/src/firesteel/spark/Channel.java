package firesteel.spark;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.IOException;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.AtomicBoolean;
import org.apache.spark.TaskContext;
import org.apache.spark.util.TaskCompletionListener;

/**
 * A task's reader or writer in a store. The end of the task closes it, even while another thread
 * uses it: Spark feeds pipes and Python from threads that can outlive their task.
 */
final class Channel {
  /** A native call on a reader or a writer. */
  interface Call<T> {
    T on(long handle) throws IOException;
  }

  private final Native store;
  private final TaskContext task;
  private final CompletableFuture<Long> handle;
  private final AtomicBoolean isClosed = new AtomicBoolean();

  Channel(Native store, String operation, JsonNode argument, TaskContext task) throws IOException {
    this.store = store;
    this.task = task;
    handle = Calls.start(() -> store.ask(operation, argument).asLong());
    task.addTaskCompletionListener((TaskCompletionListener) ended -> close());
    await(handle);
  }

  /** The call before this one must have been awaited. */
  <T> Future<T> start(Call<T> call) {
    return Calls.start(
        () -> {
          try {
            return call.on(handle.join());
          } catch (IOException e) {
            throw store.blame(e);
          }
        });
  }

  /** An IOException is the store's. A kill or a close ends the wait with another exception. */
  <T> T await(Future<T> call) throws IOException {
    return Calls.await(
        call,
        () -> {
          task.killTaskIfInterrupted();
          checkOpen();
        });
  }

  void checkOpen() {
    if (isClosed.get()) {
      throw new IllegalStateException("the shuffle's stream has been closed");
    }
  }

  /** Never waits. The library drops the reader or writer once no call is using it. */
  void close() {
    if (!isClosed.getAndSet(true)) {
      handle.thenAcceptAsync(Native::close, Calls.THREADS);
    }
  }
}
