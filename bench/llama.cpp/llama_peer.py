"""llama.cpp as a peer of `outrider bench`: plain, or speculative with a draft model."""

import logging

import llama_cpp as llama
from llama_model import LlamaCpp
from llama_speculative import Speculative

from peer_protocol import read_settings, serve

if __name__ == "__main__":
    logging.getLogger("llama-cpp-python").setLevel(logging.CRITICAL)
    llama.llama_backend_init()
    settings = read_settings()
    serve(Speculative(settings) if settings.mode == "assisted" else LlamaCpp(settings))
