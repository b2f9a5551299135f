package firesteel.spark;

import java.io.IOException;
import java.io.OutputStream;
import java.nio.ByteBuffer;

/** Passes records to the native writer, as fragments that each have a partition and a length. */
final class StoreOutput extends OutputStream {
  private static final int HEAD_BYTES = 8;
  private static final int CONTINUES = 1 << 31;

  private final Native store;
  private final long writer;
  private ByteBuffer buffer = Native.takeBuffer();
  private int partition;
  private int fragmentStart;
  private long nanos;

  StoreOutput(Native store, long writer) {
    this.store = store;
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

  long[] commit() throws IOException {
    send();
    long began = System.nanoTime();
    try {
      return Native.commit(writer);
    } catch (IOException e) {
      throw store.blame(e);
    } finally {
      nanos += System.nanoTime() - began;
    }
  }

  /** The time spent in the store. */
  long nanos() {
    return nanos;
  }

  /** Aborts the output, unless it has been committed. */
  void release() {
    if (buffer != null) {
      Native.close(writer);
      Native.giveBack(buffer);
      buffer = null;
    }
  }

  private void endFragment(int flag) {
    buffer.putInt(fragmentStart - Integer.BYTES, (buffer.position() - fragmentStart) | flag);
  }

  private void send() throws IOException {
    long began = System.nanoTime();
    try {
      Native.write(writer, buffer, buffer.position());
    } catch (IOException e) {
      throw store.blame(e);
    }
    buffer.clear();
    nanos += System.nanoTime() - began;
  }
}
