// Memory that is shared with another process. JavaScript names it by its file descriptor.
#include <cstring>

#include "operations.h"

namespace outrider::operations {
namespace {

constexpr size_t kLongestWaitMicroseconds = 1000000;

int identifier(Call& call) { return static_cast<int>(call.whole(0, INT32_MAX)); }

std::chrono::microseconds duration(Call& call) {
  return std::chrono::microseconds(static_cast<int64_t>(call.whole(0, kLongestWaitMicroseconds)));
}

napi_value keep(Call& call, std::unique_ptr<SharedMemory> memory) {
  const int descriptor = memory->descriptor();
  call.state().shared[descriptor] = std::move(memory);
  return call.result(static_cast<size_t>(descriptor));
}

const SharedMemory& memoryOf(Call& call) {
  const auto found = call.state().shared.find(identifier(call));
  require(found != call.state().shared.end(), "there is no such shared memory, or it has been released");
  return *found->second;
}

}  // namespace

napi_value createShared(Call& call) {
  const std::string name = call.text();
  return keep(call, SharedMemory::create(name, call.size()));
}

napi_value attachShared(Call& call) {
  const std::string name = call.text();
  const size_t bytes = call.size();
  const int process = identifier(call);
  return keep(call, SharedMemory::attach(name, bytes, process, identifier(call)));
}

napi_value releaseShared(Call& call) {
  const int descriptor = memoryOf(call).descriptor();
  call.state().shared.erase(descriptor);
  return nullptr;
}

napi_value writeShared(Call& call) {
  const SharedMemory& memory = memoryOf(call);
  const size_t offset = call.offset();
  const Span<float> values = call.floats();
  const size_t bytes = values.size * sizeof(float);
  if (bytes > 0) std::memcpy(memory.at(offset, bytes), values.data, bytes);
  return nullptr;
}

napi_value readShared(Call& call) {
  const SharedMemory& memory = memoryOf(call);
  const size_t offset = call.offset();
  const Span<float> values = call.floats();
  const size_t bytes = values.size * sizeof(float);
  if (bytes > 0) std::memcpy(values.data, memory.at(offset, bytes), bytes);
  return nullptr;
}

napi_value signalShared(Call& call) {
  const SharedMemory& memory = memoryOf(call);
  const size_t offset = call.offset();
  memory.signal(offset, static_cast<uint32_t>(call.whole(0, UINT32_MAX)));
  return nullptr;
}

napi_value waitShared(Call& call) {
  const SharedMemory& memory = memoryOf(call);
  const size_t offset = call.offset();
  const std::chrono::microseconds spin = duration(call);
  return call.result(memory.wait(offset, spin, duration(call)));
}

}  // namespace outrider::operations
