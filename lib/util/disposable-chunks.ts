// V8 lets 64 MB of dead buffers pile up before it collects them, which doubles the memory of a long
// copy. So a source may mark chunks that nothing else refers to, and their last user frees them.

type Transferable = ArrayBufferLike & { transfer?(length: number): unknown }

const disposable = new WeakSet<ArrayBufferLike>()
/** Other runtimes do not promise when their HTTP client has finished with a chunk. */
const isNode = !('bun' in process.versions || 'deno' in process.versions)

/** The caller must not use the chunk once it has passed it on. */
export function markDisposable(chunk: Buffer): Buffer {
  if (isNode && chunk.length === chunk.buffer.byteLength) disposable.add(chunk.buffer)
  return chunk
}

/** Frees a marked chunk, which is then empty. Does nothing for any other, or on Node 20. */
export function dispose(chunk: Buffer): void {
  const buffer: Transferable = chunk.buffer
  if (disposable.delete(buffer)) buffer.transfer?.(0)
}
