#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>

namespace outrider {

/// Memory that two processes of one user share, with words in it that one can wait on and the other set.
///
/// It is a Linux memfd. That has no path, takes no room in /dev/shm, and goes when the last process that has it ends,
/// however that happens. The second process reaches it through /proc, which the kernel opens only to a process that
/// could read the creator's memory anyway. On other systems `create` and `attach` throw.
class SharedMemory {
 public:
  /// Zero to begin with. `name` should be random, since it is how `attach` knows the memory.
  static std::unique_ptr<SharedMemory> create(const std::string& name, size_t bytes);
  /// Maps what another process created. Throws unless its descriptor is memory of this name and size.
  static std::unique_ptr<SharedMemory> attach(const std::string& name, size_t bytes, int process, int descriptor);

  /// Takes over a descriptor, which must be of memory that is sealed at this size.
  SharedMemory(int descriptor, uint8_t* data, size_t bytes) : descriptor_(descriptor), data_(data), bytes_(bytes) {}
  ~SharedMemory();
  SharedMemory(const SharedMemory&) = delete;
  SharedMemory& operator=(const SharedMemory&) = delete;

  [[nodiscard]] int descriptor() const { return descriptor_; }
  /// The `length` bytes at `offset`. Throws unless they lie within the memory and start at a multiple of four.
  [[nodiscard]] uint8_t* at(size_t offset, size_t length) const;

  /// Sets the word at `offset`, and wakes its waiter, which then sees all that this thread wrote before.
  void signal(size_t offset, uint32_t value) const;
  /// Returns the word at `offset` once it is not zero, or zero if time runs out. It polls for `spin`, and then sleeps
  /// for up to `sleep`.
  [[nodiscard]] uint32_t wait(size_t offset, std::chrono::microseconds spin, std::chrono::microseconds sleep) const;

 private:
  [[nodiscard]] std::atomic<uint32_t>& word(size_t offset) const;

  int descriptor_;
  uint8_t* data_;
  size_t bytes_;
};

}  // namespace outrider
