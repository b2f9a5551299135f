package firesteel.spark;

import java.io.IOException;
import java.io.OutputStream;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Arrays;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;

/** Passes records to the native writer, as fragments that each have a partition and a length. */
final class StoreOutput extends OutputStream {
  private static final int HEAD_BYTES = 8;
  private static final int CONTINUES = 1 << 31;
  private static final int BUFFER_BYTES = 256 << 10;

  private final Channel writer;
  private final ByteBuffer buffer =
      ByteBuffer.allocate(BUFFER_BYTES).order(ByteOrder.nativeOrder());

  /** The store takes one buffer's records while the task makes the next. */
  private Future<?> lastWrite = CompletableFuture.completedFuture(null);

  private int partition;
  private int fragmentStart;
  private long nanos;

  StoreOutput(Channel writer) {
    this.writer = writer;
  }

  void beginRecord(int recordPartition) throws IOException {
    if (buffer.remaining() <= HEAD_BYTES) {
      send();
    }
    partition = recordPartition;
    fragmentStart = buffer.position() + HEAD_BYTES;
    buffer.putInt(partition).putInt(0);
  }

  void endRecord() {
    endFragment(0);
  }

  @Override
  public void write(int value) throws IOException {
    write(new byte[] {(byte) value}, 0, 1);
  }

  @Override
  public void write(byte[] bytes, int offset, int length) throws IOException {
    while (length > buffer.remaining()) {
      int count = buffer.remaining();
      buffer.put(bytes, offset, count);
      offset += count;
      length -= count;
      endFragment(CONTINUES);
      beginRecord(partition);
    }
    buffer.put(bytes, offset, length);
  }

  /** Without this, the end of the task aborts the output. */
  long[] commit() throws IOException {
    send();
    await(lastWrite);
    return await(writer.start(Native::commit));
  }

  /** The time spent waiting for the store. */
  long nanos() {
    return nanos;
  }

  private void endFragment(int flag) {
    buffer.putInt(fragmentStart - Integer.BYTES, (buffer.position() - fragmentStart) | flag);
  }

  private void send() throws IOException {
    await(lastWrite);
    byte[] fragments = Arrays.copyOf(buffer.array(), buffer.position());
    buffer.clear();
    lastWrite =
        writer.start(
            handle -> {
              Native.writeBytes(handle, fragments);
              return null;
            });
  }

  private <T> T await(Future<T> call) throws IOException {
    long began = System.nanoTime();
    T result = writer.await(call);
    nanos += System.nanoTime() - began;
    return result;
  }
}
