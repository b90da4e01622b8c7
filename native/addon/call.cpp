#include "call.h"

namespace outrider {

Call::Call(napi_env environment, napi_callback_info info) : env_(environment) {
  size_t count = kMostArguments;
  void* state = nullptr;
  if (napi_get_cb_info(env_, info, &count, arguments_, nullptr, &data_) != napi_ok ||
      napi_get_instance_data(env_, &state) != napi_ok) {
    throw std::runtime_error("the arguments cannot be read");
  }
  state_ = static_cast<AddonState*>(state);
}

double Call::number() {
  double value = 0;
  if (napi_get_value_double(env_, arguments_[next_++], &value) != napi_ok) refuse("a number");
  return value;
}

size_t Call::whole(size_t least, size_t most) {
  const double value = number();
  const bool inRange = value >= static_cast<double>(least) && value <= static_cast<double>(most);
  if (inRange && static_cast<double>(static_cast<size_t>(value)) == value) return static_cast<size_t>(value);
  throw std::out_of_range("argument " + std::to_string(next_) + " must be a whole number from " +
                          std::to_string(least) + " to " + std::to_string(most));
}

bool Call::flag() {
  bool value = false;
  if (napi_get_value_bool(env_, arguments_[next_++], &value) != napi_ok) refuse("true or false");
  return value;
}

std::string Call::text() {
  napi_value value = arguments_[next_++];
  size_t length = 0;
  if (napi_get_value_string_utf8(env_, value, nullptr, 0, &length) != napi_ok) refuse("a string");
  std::string text(length, '\0');
  napi_get_value_string_utf8(env_, value, text.data(), length + 1, nullptr);
  return text;
}

const float* Call::optionalFloats(size_t count) {
  if (nextIs(napi_undefined)) {
    next_++;
    return nullptr;
  }
  const Span<float> values = floats();
  require(values.size == count, "an optional array has the wrong length");
  return values.data;
}

Span<const uint8_t> Call::readable() {
  if (nextIs(napi_number)) {
    const Region& named = region(static_cast<int64_t>(offset()));
    return {named.data(), named.bytes()};
  }
  const Span<uint8_t> given = bytes();
  return {given.data, given.size};
}

Region& Call::region(int64_t number) const {
  const auto index = static_cast<size_t>(number);
  require(index < state_->regions.size() && state_->regions[index] != nullptr,
          "there is no such region, or it has been released");
  return *state_->regions[index];
}

napi_value Call::result(size_t number) const {
  napi_value value = nullptr;
  napi_create_double(env_, static_cast<double>(number), &value);
  return value;
}

Span<void> Call::untypedArray(napi_typedarray_type type, const char* expected) {
  napi_typedarray_type actual = napi_int8_array;
  Span<void> memory;
  const napi_status status =
      napi_get_typedarray_info(env_, arguments_[next_++], &actual, &memory.size, &memory.data, nullptr, nullptr);
  if (status != napi_ok || actual != type) refuse(expected);
  require(memory.size <= INT32_MAX, "an array must have fewer than 2^31 elements");
  return memory;
}

bool Call::nextIs(napi_valuetype type) const {
  napi_valuetype actual = napi_undefined;
  return napi_typeof(env_, arguments_[next_], &actual) == napi_ok && actual == type;
}

void Call::refuse(const std::string& expected) const {
  throw std::invalid_argument("argument " + std::to_string(next_) + " must be " + expected);
}

}  // namespace outrider
