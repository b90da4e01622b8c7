#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>

namespace outrider {

/// Memory that JavaScript names by a number and never touches: a file of weights, or a page of a KV cache.
/// It has no typed array's limit on size, and goes back to the system as soon as it is released.
class Region {
 public:
  /// Read-only, and shared with every other process that maps the file.
  static std::unique_ptr<Region> mapFile(const std::string& path);
  /// Writable, and zero to begin with.
  static std::unique_ptr<Region> allocate(size_t bytes);

  Region(uint8_t* data, size_t bytes, bool writable) : data_(data), bytes_(bytes), writable_(writable) {}
  ~Region();
  Region(const Region&) = delete;
  Region& operator=(const Region&) = delete;

  [[nodiscard]] uint8_t* data() const { return data_; }
  [[nodiscard]] size_t bytes() const { return bytes_; }
  [[nodiscard]] bool writable() const { return writable_; }

 private:
  uint8_t* data_;
  size_t bytes_;
  bool writable_;
};

}  // namespace outrider
