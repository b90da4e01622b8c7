#include "shared_memory.h"

#include <stdexcept>
#include <system_error>
#include <thread>

#ifdef __linux__
#include <fcntl.h>
#include <linux/futex.h>
#include <linux/memfd.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <ctime>
#endif

namespace outrider {

#ifdef __linux__

namespace {

/// Neither process can resize the memory, so neither can make the other fault on it.
constexpr int kSeals = F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL;

void check(bool succeeded, const char* what) {
  if (!succeeded) throw std::system_error(errno, std::generic_category(), what);
}

/// Closes a descriptor at the end of a scope, unless it has been released.
class OpenFile {
 public:
  OpenFile(long descriptor, const char* what) : descriptor_(static_cast<int>(descriptor)) {
    check(descriptor >= 0, what);
  }
  ~OpenFile() {
    if (descriptor_ >= 0) close(descriptor_);
  }
  OpenFile(const OpenFile&) = delete;
  OpenFile& operator=(const OpenFile&) = delete;

  [[nodiscard]] int get() const { return descriptor_; }
  void release() { descriptor_ = -1; }

 private:
  int descriptor_;
};

std::unique_ptr<SharedMemory> mapShared(OpenFile& file, size_t bytes) {
  void* data = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0);
  check(data != MAP_FAILED, "cannot map shared memory");
  auto memory = std::make_unique<SharedMemory>(file.get(), static_cast<uint8_t*>(data), bytes);
  file.release();
  return memory;
}

bool linksTo(const std::string& link, const std::string& target) {
  std::string found(target.size() + 1, '\0');
  const ssize_t length = readlink(link.c_str(), found.data(), found.size());
  return length >= 0 && found.substr(0, static_cast<size_t>(length)) == target;
}

void wake(std::atomic<uint32_t>& word) { syscall(SYS_futex, &word, FUTEX_WAKE, 1, nullptr, nullptr, 0); }

void sleepWhileZero(std::atomic<uint32_t>& word, std::chrono::microseconds most) {
  timespec timeout = {};
  timeout.tv_sec = most.count() / 1000000;
  timeout.tv_nsec = most.count() % 1000000 * 1000;
  syscall(SYS_futex, &word, FUTEX_WAIT, 0, &timeout, nullptr, 0);
}

}  // namespace

std::unique_ptr<SharedMemory> SharedMemory::create(const std::string& name, size_t bytes) {
  // Older C libraries have no function for this call.
  OpenFile file(syscall(SYS_memfd_create, name.c_str(), MFD_CLOEXEC | MFD_ALLOW_SEALING),
                "cannot create shared memory");
  check(fchmod(file.get(), S_IRUSR | S_IWUSR) == 0, "cannot make shared memory private");
  // The pages are taken now, so that a shortage is an error here and not a fault in the middle of a pass.
  check(fallocate(file.get(), 0, 0, static_cast<off_t>(bytes)) == 0, "cannot reserve shared memory");
  check(fcntl(file.get(), F_ADD_SEALS, kSeals) == 0, "cannot seal shared memory");
  return mapShared(file, bytes);
}

std::unique_ptr<SharedMemory> SharedMemory::attach(const std::string& name, size_t bytes, int process, int descriptor) {
  // If the creator is on another host, these numbers may name any file here. O_PATH pins it without opening it.
  const std::string theirs = "/proc/" + std::to_string(process) + "/fd/" + std::to_string(descriptor);
  const OpenFile pinned(open(theirs.c_str(), O_PATH | O_CLOEXEC), "cannot find the shared memory");
  const std::string ours = "/proc/self/fd/" + std::to_string(pinned.get());
  if (!linksTo(ours, "/memfd:" + name + " (deleted)")) throw std::runtime_error("that is not the shared memory");
  OpenFile file(open(ours.c_str(), O_RDWR | O_CLOEXEC), "cannot open the shared memory");
  const int seals = fcntl(file.get(), F_GET_SEALS);
  struct stat status = {};
  check(seals >= 0 && fstat(file.get(), &status) == 0, "cannot inspect the shared memory");
  if ((seals & kSeals) != kSeals || static_cast<size_t>(status.st_size) != bytes)
    throw std::runtime_error("the shared memory is not sealed at that size");
  return mapShared(file, bytes);
}

SharedMemory::~SharedMemory() {
  munmap(data_, bytes_);
  close(descriptor_);
}

#else

namespace {

void wake(std::atomic<uint32_t>& /*word*/) {}

void sleepWhileZero(std::atomic<uint32_t>& /*word*/, std::chrono::microseconds /*most*/) {}

}  // namespace

std::unique_ptr<SharedMemory> SharedMemory::create(const std::string& /*name*/, size_t /*bytes*/) {
  throw std::runtime_error("shared memory needs Linux");
}

std::unique_ptr<SharedMemory> SharedMemory::attach(const std::string& name, size_t bytes, int /*process*/,
                                                   int /*descriptor*/) {
  return create(name, bytes);
}

SharedMemory::~SharedMemory() = default;

#endif

uint8_t* SharedMemory::at(size_t offset, size_t length) const {
  if (offset % 4 != 0 || offset > bytes_ || length > bytes_ - offset)
    throw std::out_of_range("values must be aligned, and lie within the shared memory");
  return data_ + offset;
}

std::atomic<uint32_t>& SharedMemory::word(size_t offset) const {
  static_assert(std::atomic<uint32_t>::is_always_lock_free && sizeof(std::atomic<uint32_t>) == 4);
  return *reinterpret_cast<std::atomic<uint32_t>*>(at(offset, 4));
}

void SharedMemory::signal(size_t offset, uint32_t value) const {
  word(offset).store(value);
  if (value != 0) wake(word(offset));
}

uint32_t SharedMemory::wait(size_t offset, std::chrono::microseconds spin, std::chrono::microseconds sleep) const {
  std::atomic<uint32_t>& awaited = word(offset);
  const auto deadline = std::chrono::steady_clock::now() + spin;
  // Yielding costs little on a core of its own, and on a shared one it lets the process that is waited for run.
  while (awaited == 0 && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
  if (awaited == 0 && sleep.count() > 0) sleepWhileZero(awaited, sleep);
  return awaited;
}

}  // namespace outrider
