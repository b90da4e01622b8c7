"""llama.cpp as a peer of `outrider bench`, through its C interface."""

import ctypes
import logging
import subprocess
import sys
import time
from pathlib import Path

import llama_cpp as llama
import numpy as np
import numpy.typing as npt

from peer_protocol import Run, Settings, read_settings, serve

FILE_TYPES = {"q8": llama.LLAMA_FTYPE_MOSTLY_Q8_0, "q4": llama.LLAMA_FTYPE_MOSTLY_Q4_0}
TRIAL_PROMPT = list(range(100, 400))


def model_file(settings: Settings, precision: str) -> Path:
    file = settings.cache / f"{precision}.gguf"
    if file.exists():
        return file
    partial = file.with_suffix(".partial")
    if precision == "f32":
        # In a process of its own, so that its memory does not count as llama.cpp's.
        subprocess.run([sys.executable, Path(__file__).with_name("to_gguf.py"), settings.folder, partial], check=True)
    else:
        params = llama.llama_model_quantize_default_params()
        params.ftype = FILE_TYPES[precision]
        if llama.llama_model_quantize(bytes(model_file(settings, "f32")), bytes(partial), ctypes.byref(params)):
            sys.exit(f"llama.cpp could not quantise to {precision}")
    return partial.rename(file)


class LlamaCpp:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        file = model_file(settings, settings.precision)
        self.model = llama.llama_model_load_from_file(bytes(file), llama.llama_model_default_params())
        if not self.model:
            sys.exit(f"llama.cpp could not load {file}")
        self.vocab_size = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(self.model))
        self.batch = llama.llama_batch_init(settings.context, 0, 1)
        self.context = self.fastest_context()

    def new_context(self, flash_attention: int) -> object:
        params = llama.llama_context_default_params()
        params.n_ctx = params.n_batch = self.settings.context
        params.n_threads = params.n_threads_batch = self.settings.threads
        params.flash_attn_type = flash_attention
        return llama.llama_init_from_model(self.model, params)

    def fastest_context(self) -> object:
        """Flash attention helps some models on a CPU and slows others, so both are tried, in turns."""
        kinds = (llama.LLAMA_FLASH_ATTN_TYPE_DISABLED, llama.LLAMA_FLASH_ATTN_TYPE_ENABLED)
        contexts = [self.new_context(kind) for kind in kinds]
        prompt = [token % self.vocab_size for token in TRIAL_PROMPT[: self.settings.context // 2]]
        best = [float("inf")] * len(contexts)
        for _ in range(3):
            for index, self.context in enumerate(contexts):
                run = self.generate(prompt, 16, 0, 0)
                best[index] = min(best[index], run.last - run.first)
        fastest = contexts.pop(best.index(min(best)))
        llama.llama_free(contexts[0])
        return fastest

    def decode(self, tokens: list[int], position: int, logits: int) -> None:
        if position == 0:
            llama.llama_memory_clear(llama.llama_get_memory(self.context), False)
        batch = self.batch
        batch.n_tokens = len(tokens)
        for index, token in enumerate(tokens):
            batch.token[index] = token
            batch.pos[index] = position + index
            batch.n_seq_id[index] = 1
            batch.seq_id[index][0] = 0
            batch.logits[index] = index >= len(tokens) - logits
        if llama.llama_decode(self.context, batch):
            sys.exit("llama_decode failed")

    def generate(self, prompt: list[int], count: int, temperature: float, seed: int) -> Run:
        sampler = llama.llama_sampler_chain_init(llama.llama_sampler_chain_default_params())
        if temperature > 0:
            llama.llama_sampler_chain_add(sampler, llama.llama_sampler_init_temp(temperature))
            llama.llama_sampler_chain_add(sampler, llama.llama_sampler_init_dist(seed))
        else:
            llama.llama_sampler_chain_add(sampler, llama.llama_sampler_init_greedy())
        start = time.perf_counter()
        self.decode(prompt, 0, 1)
        tokens = [llama.llama_sampler_sample(sampler, self.context, -1)]
        first = time.perf_counter()
        while len(tokens) < count:
            self.decode(tokens[-1:], len(prompt) + len(tokens) - 1, 1)
            tokens.append(llama.llama_sampler_sample(sampler, self.context, -1))
        last = time.perf_counter()
        llama.llama_sampler_free(sampler)
        return Run(tokens, count - 1, start, first, last)

    def logits(self, tokens: list[int], count: int) -> npt.NDArray[np.float32]:
        self.decode(tokens, 0, count)
        return np.ctypeslib.as_array(llama.llama_get_logits(self.context), (count, self.vocab_size))


if __name__ == "__main__":
    logging.getLogger("llama-cpp-python").setLevel(logging.CRITICAL)
    llama.llama_backend_init()
    serve(LlamaCpp(read_settings()))
