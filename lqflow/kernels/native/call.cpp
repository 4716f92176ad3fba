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
  std::atomic<std::int64_t> next{0};
  std::atomic<int> working{0};
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
  std::fenv_t environment{};

  void join(std::int64_t count, const Call::Work* work) {
    working++;
    try {
      const Call::Next take = [&](std::int64_t& task) { return (task = next++) < count; };
      if (std::int64_t task = 0; take(task)) (*work)(task, take);
    } catch (...) {
      next = count;
      if (!failed.exchange(true)) failure = std::current_exception();
    }
    working--;
  }
};

}  // namespace

void refuse(const char* what) { throw std::invalid_argument(what); }

std::int64_t Call::helpers(std::int64_t count, double nanoseconds) const {
  const auto worthwhile =
      static_cast<std::int64_t>(std::min(nanoseconds / NANOSECONDS_PER_THREAD, 1e6));
  return std::min({std::int64_t{threads_}, count, worthwhile}) - 1;
}

void Call::share(std::int64_t count, double nanoseconds, const Work& work) const {
  const std::int64_t helpers = this->helpers(count, nanoseconds);
  if (helpers < 1) return work(0, [count](std::int64_t& task) { return ++task < count; });
  const auto progress = std::make_shared<Progress>();
  std::fegetenv(&progress->environment);
  for (std::int64_t k = 0; k < helpers; k++) {
    schedule_([progress, count, shared = &work] {
      // Whether tiny numbers are flushed to zero must not depend on the thread.
      std::fenv_t own;
      std::fegetenv(&own);
      std::fesetenv(&progress->environment);
      progress->join(count, shared);
      std::fesetenv(&own);
    });
  }
  // The caller waits only for tasks that are running, so a busy pool cannot block it.
  progress->join(count, &work);
  while (progress->working > 0) std::this_thread::yield();
  if (progress->failed) std::rethrow_exception(progress->failure);
}

}  // namespace lqflow
