#include "call.hpp"

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <exception>
#include <memory>
#include <thread>

namespace lqflow {
namespace {

constexpr double NANOSECONDS_PER_THREAD = 100'000;

// Outlives the call, since a helper may start only after all the work is done.
struct Progress {
  std::atomic<std::int64_t> next{0}, done{0};
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
  std::fenv_t environment{};

  void work(std::int64_t count, const std::function<void(std::int64_t)>* task) {
    for (std::int64_t k = next++; k < count; k = next++) {
      try {
        (*task)(k);
      } catch (...) {
        if (!failed.exchange(true)) failure = std::current_exception();
      }
      done++;
    }
  }
};

}  // namespace

void Call::share(std::int64_t count, double nanoseconds,
                 const std::function<void(std::int64_t)>& task) const {
  const auto worthwhile = static_cast<std::int64_t>(nanoseconds / NANOSECONDS_PER_THREAD);
  const std::int64_t helpers = std::min({std::int64_t{threads_}, count, worthwhile}) - 1;
  if (helpers < 1) {
    for (std::int64_t k = 0; k < count; k++) task(k);
    return;
  }
  const auto progress = std::make_shared<Progress>();
  std::fegetenv(&progress->environment);
  for (std::int64_t k = 0; k < helpers; k++) {
    schedule_([progress, count, shared = &task] {
      // Whether tiny numbers are flushed to zero must not depend on the thread.
      std::fenv_t own;
      std::fegetenv(&own);
      std::fesetenv(&progress->environment);
      progress->work(count, shared);
      std::fesetenv(&own);
    });
  }
  // The caller waits only for tasks that are running, so a busy pool cannot block it.
  progress->work(count, &task);
  while (progress->done < count) std::this_thread::yield();
  if (progress->failed) std::rethrow_exception(progress->failure);
}

}  // namespace lqflow
