#include "thread_pool.h"

#include <chrono>

namespace outrider {
namespace {

/// How long a thread spins before it sleeps: longer than the gaps between a pass's kernels, and a small part of any
/// round.
constexpr std::chrono::microseconds kSpin{150};

/// Spins until `done` holds, and returns false if that takes too long.
template <typename Done>
bool spinUntil(const Done& done) {
  if (done()) return true;
  const auto deadline = std::chrono::steady_clock::now() + kSpin;
  do {
    for (int turn = 0; turn < 32; turn++) {
      if (done()) return true;
#if defined(__x86_64__)
      __builtin_ia32_pause();
#elif defined(__aarch64__)
      __asm__ volatile("yield");
#endif
    }
  } while (std::chrono::steady_clock::now() < deadline);
  return false;
}

struct Tasks {
  size_t begin;
  size_t end;
};

/// Takes a quarter of what is left of a run, from its front or its back. A claim stalls its thread until all its stores
/// have landed, so claims must be few, and they shrink to single tasks so that the threads still finish together.
Tasks claim(std::atomic<uint64_t>& run, bool front) {
  uint64_t bounds = run.load();
  for (;;) {
    const uint64_t begin = bounds & 0xffffffffU;
    const uint64_t end = bounds >> 32U;
    const uint64_t count = (end - begin + 3) / 4;
    if (count == 0 || run.compare_exchange_weak(bounds, front ? bounds + count : bounds - (count << 32U))) {
      return front ? Tasks{begin, begin + count} : Tasks{end - count, end};
    }
  }
}

}  // namespace

ThreadPool::ThreadPool(size_t threads) : runs_(threads) {
  try {
    for (size_t thread = 1; thread < threads; thread++) helpers_.emplace_back(&ThreadPool::help, this, thread);
  } catch (...) {
    stop();
    throw;
  }
}

ThreadPool::~ThreadPool() { stop(); }

void ThreadPool::stop() {
  {
    const std::lock_guard<std::mutex> lock(mutex_);
    stopping_ = true;
    jobs_++;
  }
  wake_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

void ThreadPool::share(size_t count, const void* task, Invoke invoke) {
  task_ = task;
  invoke_ = invoke;
  unfinished_ = count;
  for (size_t thread = 0; thread < threads(); thread++) {
    const uint64_t begin = count * thread / threads();
    const uint64_t end = count * (thread + 1) / threads();
    runs_[thread].bounds.store(begin | (end << 32U), std::memory_order_release);
  }
  jobs_++;
  if (sleepers_ > 0) {
    // A helper that has counted itself but is not yet waiting holds the lock.
    { const std::lock_guard<std::mutex> lock(mutex_); }
    wake_.notify_all();
  }
  work(0);
  while (!spinUntil([this] { return unfinished_ == 0; })) std::this_thread::yield();
}

void ThreadPool::work(size_t thread) {
  size_t done = 0;
  for (size_t turn = 0; turn < threads(); turn++) {
    std::atomic<uint64_t>& run = runs_[(thread + turn) % threads()].bounds;
    for (Tasks tasks = claim(run, turn == 0); tasks.begin < tasks.end; tasks = claim(run, turn == 0)) {
      for (size_t index = tasks.begin; index < tasks.end; index++, done++) invoke_(task_, index, thread);
    }
  }
  if (done > 0) unfinished_ -= done;
}

void ThreadPool::help(size_t thread) {
  for (uint64_t seen = 0; !stopping_;) {
    const auto called = [&] { return jobs_ != seen; };
    if (!spinUntil(called)) {
      std::unique_lock<std::mutex> lock(mutex_);
      sleepers_++;
      wake_.wait(lock, called);
      sleepers_--;
    }
    seen = jobs_;
    work(thread);
  }
}

}  // namespace outrider
