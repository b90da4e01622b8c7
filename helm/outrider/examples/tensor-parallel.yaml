# Two copies of the model, each split over two pods. The shards exchange sums twice in every layer, so they need a fast network.
target:
  replicas: 2
  tensorParallel: 2
