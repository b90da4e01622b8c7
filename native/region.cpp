#include "region.h"

#include <system_error>

#ifdef _WIN32
#include <windows.h>
#else
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#endif

namespace outrider {

#ifdef _WIN32

namespace {

std::system_error lastError(const std::string& what) {
  return {static_cast<int>(GetLastError()), std::system_category(), what};
}

}  // namespace

std::unique_ptr<Region> Region::mapFile(const std::string& path) {
  std::wstring wide(path.size() + 1, L'\0');
  MultiByteToWideChar(CP_UTF8, 0, path.c_str(), -1, wide.data(), static_cast<int>(wide.size()));
  HANDLE file =
      CreateFileW(wide.c_str(), GENERIC_READ, FILE_SHARE_READ | FILE_SHARE_DELETE, nullptr, OPEN_EXISTING, 0, nullptr);
  if (file == INVALID_HANDLE_VALUE) throw lastError("cannot open " + path);
  LARGE_INTEGER size = {};
  HANDLE mapping =
      GetFileSizeEx(file, &size) ? CreateFileMappingW(file, nullptr, PAGE_READONLY, 0, 0, nullptr) : nullptr;
  void* data = mapping != nullptr ? MapViewOfFile(mapping, FILE_MAP_READ, 0, 0, 0) : nullptr;
  const std::system_error failure = lastError("cannot map " + path);
  if (mapping != nullptr) CloseHandle(mapping);
  CloseHandle(file);
  if (data == nullptr) throw failure;
  return std::make_unique<Region>(static_cast<uint8_t*>(data), static_cast<size_t>(size.QuadPart), false);
}

std::unique_ptr<Region> Region::allocate(size_t bytes) {
  void* data = VirtualAlloc(nullptr, bytes, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE);
  if (data == nullptr) throw lastError("cannot allocate " + std::to_string(bytes) + " bytes");
  return std::make_unique<Region>(static_cast<uint8_t*>(data), bytes, true);
}

Region::~Region() {
  if (writable_) VirtualFree(data_, 0, MEM_RELEASE);
  else UnmapViewOfFile(data_);
}

#else

namespace {

std::unique_ptr<Region> regionOf(void* data, size_t bytes, bool writable) {
#ifdef MADV_HUGEPAGE
  // A pass reads every byte once, so with small pages it would wait on the page tables too.
  madvise(data, bytes, MADV_HUGEPAGE);
#endif
  return std::make_unique<Region>(static_cast<uint8_t*>(data), bytes, writable);
}

}  // namespace

std::unique_ptr<Region> Region::mapFile(const std::string& path) {
  const int file = open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
  if (file < 0) throw std::system_error(errno, std::generic_category(), "cannot open " + path);
  struct stat status = {};
  const size_t bytes = fstat(file, &status) == 0 ? static_cast<size_t>(status.st_size) : 0;
  void* data = mmap(nullptr, bytes, PROT_READ, MAP_SHARED, file, 0);
  const int cause = errno;
  close(file);
  if (data == MAP_FAILED) throw std::system_error(cause, std::generic_category(), "cannot map " + path);
  return regionOf(data, bytes, false);
}

std::unique_ptr<Region> Region::allocate(size_t bytes) {
#ifdef __SANITIZE_ADDRESS__
  // The sanitizer guards the heap, and not mappings.
  return std::make_unique<Region>(new uint8_t[bytes](), bytes, true);
#endif
  void* data = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  const int cause = errno;
  if (data == MAP_FAILED)
    throw std::system_error(cause, std::generic_category(), "cannot allocate " + std::to_string(bytes) + " bytes");
  return regionOf(data, bytes, true);
}

Region::~Region() {
#ifdef __SANITIZE_ADDRESS__
  if (writable_) {
    delete[] data_;
    return;
  }
#endif
  munmap(data_, bytes_);
}

#endif

}  // namespace outrider
