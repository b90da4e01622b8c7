#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <mutex>
#include <thread>
#include <vector>

namespace outrider {

/// Runs numbered tasks on the calling thread and its helpers. Only one thread may call it.
///
/// Each thread starts on a run of consecutive tasks, so that it reads memory in order, and then takes tasks from the
/// ends of the others' runs. The caller therefore never waits for a helper that is asleep or has lost its core. Helpers
/// spin through the short gaps within a pass, and sleep soon after it, so that another process can have the cores.
class ThreadPool {
 public:
  explicit ThreadPool(size_t threads);
  ~ThreadPool();
  ThreadPool(const ThreadPool&) = delete;
  ThreadPool& operator=(const ThreadPool&) = delete;

  [[nodiscard]] size_t threads() const { return runs_.size(); }

  /// Calls `task(index, thread)` for each index under `count`, and returns when all are done. A task must not throw.
  /// `work` is roughly the multiplications in all of them: a small job is quicker done than shared.
  template <typename Task>
  void run(size_t count, size_t work, const Task& task) {
    if (threads() == 1 || count < 2 || work < kWorthSharing) {
      for (size_t index = 0; index < count; index++) task(index, 0);
      return;
    }
    share(count, &task,
          [](const void* erased, size_t index, size_t thread) { (*static_cast<const Task*>(erased))(index, thread); });
  }

 private:
  using Invoke = void (*)(const void* task, size_t index, size_t thread);
  static constexpr size_t kWorthSharing = 1U << 16U;

  /// The tasks that are left of one thread's run: the first in the low 32 bits, and the end in the high ones.
  struct alignas(128) Run {
    std::atomic<uint64_t> bounds{0};
  };

  void share(size_t count, const void* task, Invoke invoke);
  void work(size_t thread);
  void help(size_t thread);
  void stop();

  std::vector<Run> runs_;
  std::vector<std::thread> helpers_;
  /// The current job. A thread reads it only after it has claimed a task, and the job cannot end before that task does.
  const void* task_ = nullptr;
  Invoke invoke_ = nullptr;
  std::atomic<size_t> unfinished_{0};
  /// Counts the jobs, so that a helper can tell that there is a new one.
  std::atomic<uint64_t> jobs_{0};
  std::atomic<size_t> sleepers_{0};
  std::atomic<bool> stopping_{false};
  std::mutex mutex_;
  std::condition_variable wake_;
};

}  // namespace outrider
