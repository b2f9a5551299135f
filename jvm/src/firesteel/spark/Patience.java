package firesteel.spark;

import java.time.Duration;
import java.util.concurrent.ThreadLocalRandom;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/** Waits out one run of faults that may pass, with pauses that grow and have jitter. */
final class Patience {
  private static final Logger LOG = LoggerFactory.getLogger(Patience.class);
  private static final long FIRST_PAUSE_MILLIS = 100;
  private static final long LONGEST_PAUSE_MILLIS = 5000;
  private static final Duration WARNING_INTERVAL = Duration.ofSeconds(30);

  private final long deadlineNanos;
  private long nextWarningNanos = System.nanoTime();
  private long pauseMillis = FIRST_PAUSE_MILLIS;

  Patience(Duration limit) {
    deadlineNanos = System.nanoTime() + limit.toNanos();
  }

  /** Pauses before the next try. Returns false if the faults have lasted too long for one. */
  boolean pauseAfter(String fault) throws InterruptedException {
    long now = System.nanoTime();
    if (now - deadlineNanos >= 0) {
      return false;
    }
    if (now - nextWarningNanos >= 0) {
      LOG.warn("{}; trying again", fault);
      nextWarningNanos = now + WARNING_INTERVAL.toNanos();
    }
    Thread.sleep(ThreadLocalRandom.current().nextLong(pauseMillis / 2, pauseMillis));
    pauseMillis = Math.min(2 * pauseMillis, LONGEST_PAUSE_MILLIS);
    return true;
  }
}
