package firesteel.spark;

import java.io.IOException;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Executor;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;

/** Runs native calls on threads of their own, since nothing can interrupt a thread inside one. */
final class Calls {
  /** Spark kills a task by setting a flag, often without an interrupt. */
  private static final long CHECK_MILLIS = 100;

  static final Executor THREADS = Executors.newCachedThreadPool(Calls::daemon);

  private Calls() {}

  static <T> CompletableFuture<T> start(Callable<T> call) {
    CompletableFuture<T> result = new CompletableFuture<>();
    THREADS.execute(
        () -> {
          try {
            result.complete(call.call());
          } catch (Throwable e) {
            result.completeExceptionally(e);
          }
        });
    return result;
  }

  /** Waits for a call, or leaves it behind as soon as the check throws. */
  static <T> T await(Future<T> call, Runnable check) throws IOException {
    while (true) {
      check.run();
      try {
        return call.get(CHECK_MILLIS, TimeUnit.MILLISECONDS);
      } catch (TimeoutException e) {
        continue;
      } catch (InterruptedException e) {
        throw Versions.rethrow(e);
      } catch (ExecutionException e) {
        // What a call says after its task has ended is no evidence against the store.
        check.run();
        throw Versions.rethrow(e.getCause());
      }
    }
  }

  private static Thread daemon(Runnable work) {
    Thread thread = new Thread(work, "firesteel-store");
    thread.setDaemon(true);
    return thread;
  }
}
