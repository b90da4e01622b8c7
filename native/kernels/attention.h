// Attention over a paged KV cache, and over plain rows.
//
// A page is laid out so that both of attention's products are the float matrix kernel. A query's scores
// are put in the order of their positions before they are summed, and its values are added in that order too. So a
// token gets the same bits in whichever slot it and its ancestors sit, and whichever queries run beside it.
#pragma once

#include "matmul_float.h"

namespace outrider::INSTRUCTION_SET {

/// The byte of a page at which one channel of one slot lies.
template <Format kFormat>
KERNEL_INLINE size_t placeOf(const CacheHead& head, size_t slot, bool isValue, size_t channel) {
  const size_t key = (head.size + channel) * kBlock + slot;
  const size_t value = slot * head.size + channel;
  return head.offset + floatBytes(kFormat) * (isValue ? value : key);
}

template <Format kFormat>
KERNEL_INLINE void writeSlotAs(uint8_t* page, const CacheHead& head, size_t slot, bool isValue, const float* row) {
  constexpr size_t kBytes = floatBytes(kFormat);
  forEachVector(head.size, [&](size_t at, size_t count) INLINE_LAMBDA {
    uint8_t narrowed[kLanes * kBytes];
    if constexpr (kFormat == Format::f16)
      storeHalves(narrowed, clamp(loadFirst(row + at, count), -kLargestHalf, kLargestHalf));
    else store(narrowed, loadFirst(row + at, count));
    uint8_t* target = page + placeOf<kFormat>(head, slot, isValue, at);
    if (isValue) memcpy(target, narrowed, count == kLanes ? sizeof narrowed : count * kBytes);
    else
      for (size_t lane = 0; lane < count; lane++)
        memcpy(target + lane * kBlock * kBytes, narrowed + lane * kBytes, kBytes);
  });
}

inline void writeSlot(uint8_t* page, const CacheHead& head, size_t slot, bool isValue, const float* row) {
  if (head.format == Format::f16) writeSlotAs<Format::f16>(page, head, slot, isValue, row);
  else writeSlotAs<Format::f32>(page, head, slot, isValue, row);
}

inline void readSlot(const uint8_t* page, const CacheHead& head, size_t slot, bool isValue, float* row) {
  for (size_t channel = 0; channel < head.size; channel++) {
    row[channel] = head.format == Format::f16
                       ? fromHalf(load<uint16_t>(page + placeOf<Format::f16>(head, slot, isValue, channel)))
                       : load<float>(page + placeOf<Format::f32>(head, slot, isValue, channel));
  }
}

template <Format kFormat>
KERNEL_INLINE void copySlotAs(const CacheHead& head, const uint8_t* sourcePage, size_t source, uint8_t* targetPage,
                              size_t target) {
  const auto copy = [&](bool isValue, size_t channel, size_t count) INLINE_LAMBDA {
    memmove(targetPage + placeOf<kFormat>(head, target, isValue, channel),
            sourcePage + placeOf<kFormat>(head, source, isValue, channel), count * floatBytes(kFormat));
  };
  for (size_t channel = 0; channel < head.size; channel++) copy(false, channel, 1);
  copy(true, 0, head.size);
}

inline void copySlot(const CacheHead& head, const uint8_t* sourcePage, size_t source, uint8_t* targetPage,
                     size_t target) {
  if (head.format == Format::f16) copySlotAs<Format::f16>(head, sourcePage, source, targetPage, target);
  else copySlotAs<Format::f32>(head, sourcePage, source, targetPage, target);
}

/// Turns dot products into the softmax's weights, not yet divided by their sum, and returns that sum.
inline float weigh(float* scores, size_t count, size_t headSize) {
  const float scale = 1 / __builtin_sqrtf(static_cast<float>(headSize));
  Block most = loadBlock(scores, count, -__builtin_inff());
  for (size_t at = kBlock; at < count; at += kBlock) {
    const Block next = loadBlock(scores + at, count - at, -__builtin_inff());
    most = blockOf([&](size_t i) INLINE_LAMBDA { return maximum(most.vectors[i], next.vectors[i]); });
  }
  const float best = maximumOf(most);
  forEachVector(count, [&](size_t at, size_t lanes) INLINE_LAMBDA {
    storeFirst(scores + at, exponential((loadFirst(scores + at, lanes) - best) * scale), lanes);
  });
  return sumOf(scores, count);
}

template <Format kFormat>
class PagedAttender {
 public:
  explicit PagedAttender(const PagedAttention& task) : task_(task), chunks_(blocksIn(task.head.size)) {
    for (size_t index = 0; index < task.count; index++) {
      const Query& query = task.queries[index];
      const size_t end =
          query.extraCount > 0 ? static_cast<size_t>(query.extra[query.extraCount - 1]) + 1 : query.prefix;
      firstPage_ = smaller(firstPage_, query.from / kBlock);
      endPage_ = larger(endPage_, blocksIn(end));
      sharedFrom_ = larger(sharedFrom_, query.from);
      sharedTo_ = smaller(sharedTo_, query.prefix);
    }
    queries_ = {task.scratch, chunks_ * kBlock};
    mixed_ = {queries_[task.count], chunks_ * kBlock};
    scores_ = {mixed_[task.count], endPage_ * kBlock};
  }

  void run() {
    const size_t count = task_.count;
    score();
    float totals[kRowGroup];
    for (size_t index = 0; index < count; index++) {
      const Query& query = task_.queries[index];
      float* scores = scores_[index];
      for (size_t at = 0; at < query.extraCount; at++) scores[query.prefix + at] = scores[query.extra[at]];
      totals[index] = weigh(scores + query.from, query.prefix + query.extraCount - query.from, task_.head.size);
    }
    mix();
    for (size_t index = 0; index < count; index++) {
      forEachVector(task_.head.size, [&](size_t at, size_t lanes) INLINE_LAMBDA {
        storeFirst(task_.queries[index].output + at, load(mixed_[index] + at) / totals[index], lanes);
      });
    }
  }

 private:
  [[nodiscard]] const uint8_t* keysOf(size_t page) const {
    return task_.pages[page] + placeOf<kFormat>(task_.head, 0, false, 0);
  }

  [[nodiscard]] const uint8_t* valuesOf(size_t slot, size_t chunk) const {
    return task_.pages[slot / kBlock] + placeOf<kFormat>(task_.head, slot % kBlock, true, chunk * kBlock);
  }

  /// Computes every query's dot product with the key in every slot that any of them may see.
  void score() {
    const Tiling tiling = tilingOf<kTileRows>(task_.count);
    for (size_t index = 0; index < task_.count; index++) {
      memcpy(queries_[index], task_.queries[index].query, task_.head.size * sizeof(float));
      memset(scores_[index] + firstPage_ * kBlock, 0, (endPage_ - firstPage_) * kBlock * sizeof(float));
    }
    for (size_t page = firstPage_; page < endPage_; page++) {
      const uint8_t* upcoming = page + 1 < endPage_ ? keysOf(page + 1) : valuesOf(firstPage_ * kBlock, 0);
      addFloatProducts<kFormat>({keysOf(page), panelBytes(kFormat, 1)}, task_.head.size, tiling,
                                {queries_.first, queries_.stride}, scores_.from(0, page * kBlock),
                                {reinterpret_cast<uintptr_t>(upcoming), kPlainWindow});
    }
  }

  /// Adds up the values by weight. The slots that all queries see are read once for all of them.
  void mix() {
    const bool shares = sharedFrom_ < sharedTo_;
    memset(mixed_.first, 0, task_.count * mixed_.stride * sizeof(float));
    for (size_t index = 0; shares && index < task_.count; index++) {
      const size_t from = task_.queries[index].from;
      addValues(index, 1, from, sharedFrom_, from);
    }
    if (shares) addValues(0, task_.count, sharedFrom_, sharedTo_, sharedFrom_);
    for (size_t index = 0; index < task_.count; index++) {
      const Query& query = task_.queries[index];
      const size_t from = shares ? sharedTo_ : query.from;
      addValues(index, 1, from, query.prefix, from);
      for (size_t at = 0; at < query.extraCount; at++) {
        const auto slot = static_cast<size_t>(query.extra[at]);
        addValues(index, 1, slot, slot + 1, query.prefix + at);
      }
    }
  }

  /// For `count` queries from `first`: adds the slots from `from` up to `to`, whose weights start at column `weight`.
  void addValues(size_t first, size_t count, size_t from, size_t to, size_t weight) {
    const Tiling tiling = tilingOf<kTileRows>(count);
    for (size_t slot = from; slot < to;) {
      const size_t end = smaller(to, (slot / kBlock + 1) * kBlock);
      const Rows<const float> weights = {scores_[first] + weight + (slot - from), scores_.stride};
      for (size_t chunk = 0; chunk < chunks_; chunk++) {
        const auto upcoming =
            reinterpret_cast<uintptr_t>(valuesOf(end < to ? end : slot, 0)) + chunk * panelBytes(kFormat, end - slot);
        addFloatProducts<kFormat>({valuesOf(slot, chunk), task_.head.size * floatBytes(kFormat)}, end - slot, tiling,
                                  weights, mixed_.from(first, chunk * kBlock), {upcoming, kPlainWindow});
      }
      slot = end;
    }
  }

  const PagedAttention& task_;
  /// How many runs of 32 channels cover a head. What the last one reads past the head's end is not used.
  size_t chunks_;
  size_t firstPage_ = SIZE_MAX;
  size_t endPage_ = 0;
  size_t sharedFrom_ = 0;
  size_t sharedTo_ = SIZE_MAX;
  Rows<float> queries_ = {};
  Rows<float> mixed_ = {};
  /// Each query's scores. They are by slot at first, and then the query's extra slots are moved to follow its prefix.
  Rows<float> scores_ = {};
};

inline void attendPaged(const PagedAttention& task) {
  if (task.head.format == Format::f16) PagedAttender<Format::f16>(task).run();
  else PagedAttender<Format::f32>(task).run();
}

inline void attendDense(const DenseAttention& task) {
  float* weights = task.scratch;
  for (size_t slot = 0; slot < task.slots; slot++) {
    weights[slot] = dotOf(task.query, task.keys + slot * task.stride, task.headSize);
    if (task.mask != nullptr) weights[slot] += task.mask[slot];
  }
  const float total = weigh(weights, task.slots, task.headSize);
  for (size_t first = 0; first < task.headSize; first += kBlock) {
    const size_t channels = smaller(kBlock, task.headSize - first);
    Block mixed = {};
    for (size_t slot = 0; slot < task.slots; slot++) {
      const Block values = loadBlock(task.values + slot * task.stride + first, channels);
      mixed = blockOf([&](size_t i)
                          INLINE_LAMBDA { return fused(values.vectors[i], splat(weights[slot]), mixed.vectors[i]); });
    }
    const Block divided = blockOf([&](size_t i) INLINE_LAMBDA { return mixed.vectors[i] / total; });
    memcpy(task.output + first, &divided, channels * sizeof(float));
  }
}

}  // namespace outrider::INSTRUCTION_SET
