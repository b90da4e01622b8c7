// The paged KV cache, and attention.
#include <algorithm>

#include "operations.h"

namespace outrider::operations {
namespace {

constexpr int32_t kLargestDimension = 4096;

/// The shape of a page of the KV cache. JavaScript passes it as an Int32Array of these four numbers.
struct PageShape {
  Format format;
  size_t layers;
  size_t heads;
  size_t headSize;

  [[nodiscard]] size_t bytes() const { return layers * heads * cacheHeadBytes(format, headSize); }

  /// Where a key head lies in a page. `index` counts heads through all the layers.
  [[nodiscard]] CacheHead head(size_t index) const {
    return {format, headSize, index * cacheHeadBytes(format, headSize)};
  }
};

PageShape readShape(Call& call) {
  const Span<int32_t> given = call.integers();
  require(given.size == 4, "a page's shape has four numbers");
  const auto dimension = [&](size_t index) {
    const int32_t value = given.data[index];
    require(value >= 1 && value <= kLargestDimension, "a page's layers, heads and head size must be from 1 to 4096");
    return static_cast<size_t>(value);
  };
  const auto format = static_cast<Format>(given.data[0]);
  require(format == Format::f32 || format == Format::f16, "a KV cache must be in f32 or f16");
  return {format, dimension(1), dimension(2), dimension(3)};
}

uint8_t* pageOf(const Call& call, const PageShape& shape, int32_t number) {
  const Region& region = call.region(number);
  require(region.writable() && region.bytes() == shape.bytes(), "a page must have been allocated in this shape");
  return region.data();
}

struct Place {
  uint8_t* page;
  size_t slot;
};

/// Reads an Int32Array of pairs: a page's region, and a slot in that page.
std::vector<Place> readPlaces(Call& call, const PageShape& shape) {
  const Span<int32_t> pairs = call.integers();
  std::vector<Place> places(rowsIn(pairs.size, 2));
  for (size_t index = 0; index < places.size(); index++) {
    places[index] = {pageOf(call, shape, pairs.data[2 * index]), static_cast<size_t>(pairs.data[2 * index + 1])};
    require(places[index].slot < kBlock, "a page has 32 slots");
  }
  return places;
}

/// Calls `transfer` with each head's share of each row, and its place in the cache.
template <typename Transfer>
napi_value transferRows(Call& call, const Transfer& transfer) {
  const PageShape shape = readShape(call);
  const size_t tensor = call.whole(0, 2 * shape.layers - 1);
  const std::vector<Place> places = readPlaces(call, shape);
  const Span<float> rows = call.floats();
  const size_t width = call.size();
  const size_t column = call.whole(0, Call::kLargestSize);
  require(rows.size == places.size() * width, "there must be a row for each place");
  require(column + shape.heads * shape.headSize <= width, "the heads must lie within a row");
  call.context().pool.run(shape.heads, 32 * places.size() * shape.heads * shape.headSize,
                          [&](size_t head, size_t /*thread*/) {
                            for (size_t row = 0; row < places.size(); row++) {
                              transfer(places[row].page, shape.head(tensor / 2 * shape.heads + head), places[row].slot,
                                       tensor % 2 == 1, rows.data + row * width + column + head * shape.headSize);
                            }
                          });
  return nullptr;
}

/// The slots that one row of a pass attends to: those from `from` up to `prefix`, and then its extra ones. JavaScript
/// passes the first four fields.
struct Sight {
  /// Where its sequence's pages start among those of the pass.
  size_t firstPage;
  size_t from;
  size_t prefix;
  /// How many of the pass's extra slots are this row's. They follow those of the rows before it.
  size_t extraCount;
  const int32_t* extra;
};

std::vector<Sight> checkSights(Span<int32_t> numbers, const std::vector<int32_t>& extras, size_t pages) {
  std::vector<Sight> sights(rowsIn(numbers.size, 4));
  size_t used = 0;
  for (size_t row = 0; row < sights.size(); row++) {
    const auto field = [&](size_t index) {
      return static_cast<size_t>(static_cast<uint32_t>(numbers.data[4 * row + index]));
    };
    const Sight sight = {field(0), field(1), field(2), field(3), extras.data() + used};
    used += sight.extraCount;
    require(used <= extras.size(), "the rows must not take more extra slots than there are");
    require(sight.from <= sight.prefix && sight.from < sight.prefix + sight.extraCount,
            "a row must see at least one slot");
    size_t end = sight.prefix;
    for (size_t at = 0; at < sight.extraCount; at++) {
      require(sight.extra[at] >= 0 && static_cast<size_t>(sight.extra[at]) >= end,
              "a row's extra slots must rise from its prefix");
      end = static_cast<size_t>(sight.extra[at]) + 1;
    }
    require(sight.firstPage + blocksIn(end) <= pages, "a row's slots must lie within the pages");
    sights[row] = sight;
  }
  return sights;
}

/// Consecutive queries of one sequence. They are numbered by row, and within a row by member of a key head's group.
struct QueryTile {
  size_t first;
  size_t count;
};

std::vector<QueryTile> tilesOf(const std::vector<Sight>& sights, size_t group) {
  std::vector<QueryTile> tiles;
  for (size_t query = 0; query < sights.size() * group; query++) {
    const bool joins = !tiles.empty() && tiles.back().count < kRowGroup &&
                       sights[tiles.back().first / group].firstPage == sights[query / group].firstPage;
    if (joins) tiles.back().count++;
    else tiles.push_back({query, 1});
  }
  return tiles;
}

}  // namespace

napi_value pageBytes(Call& call) { return call.result(readShape(call).bytes()); }

napi_value writeCache(Call& call) { return transferRows(call, call.context().kernels.writeSlot); }

napi_value readCache(Call& call) { return transferRows(call, call.context().kernels.readSlot); }

napi_value copySlots(Call& call) {
  const PageShape shape = readShape(call);
  const std::vector<Place> sources = readPlaces(call, shape);
  const std::vector<Place> targets = readPlaces(call, shape);
  require(sources.size() == targets.size(), "there must be a target for each source");
  Context& context = call.context();
  const size_t heads = shape.layers * shape.heads;
  context.pool.run(heads, 32 * sources.size() * heads * shape.headSize, [&](size_t head, size_t /*thread*/) {
    for (size_t index = 0; index < sources.size(); index++) {
      context.kernels.copySlot(shape.head(head), sources[index].page, sources[index].slot, targets[index].page,
                               targets[index].slot);
    }
  });
  return nullptr;
}

napi_value attendPaged(Call& call) {
  const PageShape shape = readShape(call);
  const size_t layer = call.whole(0, shape.layers - 1);
  const Span<int32_t> pageNumbers = call.integers();
  const Span<int32_t> sightNumbers = call.integers();
  const Span<int32_t> givenExtras = call.integers();
  const Span<float> queries = call.floats();
  const size_t width = call.size();
  const size_t group = call.size();
  const Span<float> output = call.floats();

  std::vector<uint8_t*> pages(pageNumbers.size);
  for (size_t index = 0; index < pages.size(); index++) pages[index] = pageOf(call, shape, pageNumbers.data[index]);
  // A copy, so that nothing can change the slots once they have been checked.
  const std::vector<int32_t> extras(givenExtras.data, givenExtras.data + givenExtras.size);
  const std::vector<Sight> sights = checkSights(sightNumbers, extras, pages.size());
  const size_t outputWidth = group * shape.heads * shape.headSize;
  require(outputWidth <= width && queries.size == sights.size() * width, "there must be a row of queries for each row");
  require(output.size == sights.size() * outputWidth, "the output must have a row for each row of queries");

  size_t mostPages = 0;
  size_t slotsSeen = 0;
  for (const Sight& sight : sights) {
    const size_t end = sight.extraCount > 0 ? static_cast<size_t>(sight.extra[sight.extraCount - 1]) + 1 : sight.prefix;
    mostPages = std::max(mostPages, blocksIn(end));
    slotsSeen += end - sight.from;
  }
  Context& context = call.context();
  context.reserveScratch(attentionScratch(mostPages, shape.headSize));
  const std::vector<QueryTile> tiles = tilesOf(sights, group);
  context.pool.run(shape.heads * tiles.size(), 4 * slotsSeen * outputWidth, [&](size_t task, size_t thread) {
    const size_t head = task / tiles.size();
    const QueryTile tile = tiles[task % tiles.size()];
    Query members[kRowGroup];
    for (size_t index = 0; index < tile.count; index++) {
      const size_t row = (tile.first + index) / group;
      const size_t column = ((tile.first + index) % group * shape.heads + head) * shape.headSize;
      const Sight& sight = sights[row];
      members[index] = {queries.data + row * width + column,
                        output.data + row * outputWidth + column,
                        sight.from,
                        sight.prefix,
                        sight.extra,
                        sight.extraCount};
    }
    context.kernels.attendPaged({members, tile.count, &pages[sights[tile.first / group].firstPage],
                                 shape.head(layer * shape.heads + head), context.scratch[thread].data()});
  });
  return nullptr;
}

napi_value attendDense(Call& call) {
  const size_t heads = call.whole(1, kLargestDimension);
  const size_t keyHeads = call.whole(1, heads);
  const size_t headSize = call.whole(1, kLargestDimension);
  const Span<float> queries = call.floats();
  const Span<float> keys = call.floats();
  const Span<float> values = call.floats();
  const size_t stride = keyHeads * headSize;
  const size_t rows = rowsIn(queries.size, heads * headSize);
  const size_t slots = rowsIn(keys.size, stride);
  const float* mask = call.optionalFloats(rows * slots);
  const Span<float> output = call.floats();
  require(heads % keyHeads == 0, "the key heads must divide the query heads");
  require(slots > 0 && values.size == keys.size, "there must be as many values as keys, and at least one");
  require(output.size == queries.size, "the output must be as long as the queries");
  Context& context = call.context();
  context.reserveScratch(slots);
  context.pool.run(heads * rows, 4 * queries.size * slots, [&](size_t task, size_t thread) {
    const size_t head = task / rows;
    const size_t row = task % rows;
    const size_t column = head / (heads / keyHeads) * headSize;
    const size_t query = (row * heads + head) * headSize;
    context.kernels.attendDense({queries.data + query, keys.data + column, values.data + column, slots, stride,
                                 headSize, mask != nullptr ? mask + row * slots : nullptr,
                                 context.scratch[thread].data(), output.data + query});
  });
  return nullptr;
}

}  // namespace outrider::operations
