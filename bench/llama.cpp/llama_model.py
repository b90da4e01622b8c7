"""One model in llama.cpp, through its C interface, decoding plainly."""

import ctypes
import itertools
import subprocess
import sys
import time
from pathlib import Path

import llama_cpp as llama
import numpy as np
import numpy.typing as npt

from peer_protocol import Run, Settings, Task

FLASH, NO_FLASH = llama.LLAMA_FLASH_ATTN_TYPE_ENABLED, llama.LLAMA_FLASH_ATTN_TYPE_DISABLED
ATTENTION_KINDS = {"flash": [FLASH], "no-flash": [NO_FLASH]}
FILE_TYPES = {
    "f16": llama.LLAMA_FTYPE_MOSTLY_F16,
    "q8": llama.LLAMA_FTYPE_MOSTLY_Q8_0,
    "q4": llama.LLAMA_FTYPE_MOSTLY_Q4_0,
}
TRIAL_PROMPT = list(range(100, 400))
TRIAL_BATCH, TRIAL_BATCH_PROMPT = 16, 32
TRIAL_STEPS = 8


def model_file(settings: Settings, precision: str) -> Path:
    if settings.gguf:
        return settings.gguf
    file = settings.cache / f"{precision}.gguf"
    if file.exists():
        return file
    settings.cache.mkdir(parents=True, exist_ok=True)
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


def new_sampler(task: Task) -> object:
    sampler = llama.llama_sampler_chain_init(llama.llama_sampler_chain_default_params())
    if task.temperature > 0:
        llama.llama_sampler_chain_add(sampler, llama.llama_sampler_init_temp(task.temperature))
        llama.llama_sampler_chain_add(sampler, llama.llama_sampler_init_dist(task.seed))
    else:
        llama.llama_sampler_chain_add(sampler, llama.llama_sampler_init_greedy())
    return sampler


class LlamaCpp:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.tuning = ""
        file = model_file(settings, settings.precision)
        self.model = llama.llama_model_load_from_file(bytes(file), llama.llama_model_default_params())
        if not self.model:
            sys.exit(f"llama.cpp could not load {file}")
        self.vocab_size = llama.llama_vocab_n_tokens(llama.llama_model_get_vocab(self.model))
        self.batch = llama.llama_batch_init(max(settings.context, settings.sequences), 0, 1)
        self.context = self.fastest_context()

    def new_context(self, flash_attention: int, unified: bool) -> object:
        params = llama.llama_context_default_params()
        params.n_ctx = self.settings.context * self.settings.sequences
        params.n_batch = max(self.settings.context, self.settings.sequences)
        params.n_seq_max = self.settings.sequences
        params.n_threads = params.n_threads_batch = self.settings.threads
        params.flash_attn_type = flash_attention
        params.kv_unified = unified
        return llama.llama_init_from_model(self.model, params)

    def fastest_context(self) -> object:
        """Flash attention, and one cache for a whole batch, help some models and slow others, so all are tried."""
        kinds = ATTENTION_KINDS.get(self.settings.mode, [NO_FLASH, FLASH])
        batch = min(self.settings.sequences, TRIAL_BATCH)
        contexts = [self.new_context(*way) for way in itertools.product(kinds, {False, batch > 1})]
        if len(contexts) == 1:
            return contexts[0]
        length = min(self.settings.context // 2, len(TRIAL_PROMPT) if batch == 1 else TRIAL_BATCH_PROMPT)
        prompt = [token % self.vocab_size for token in TRIAL_PROMPT[:length]]
        for self.context in contexts:
            for sequence in range(batch):
                self.read(sequence, prompt, 1)
        best = [float("inf")] * len(contexts)
        for step in range(min(TRIAL_STEPS, length)):
            for index, self.context in enumerate(contexts):
                start = time.perf_counter()
                self.decode([(sequence, length + step, prompt[step]) for sequence in range(batch)], batch)
                best[index] = min(best[index], time.perf_counter() - start)
        fastest = contexts.pop(best.index(min(best)))
        for context in contexts:
            llama.llama_free(context)
        return fastest

    def decode(self, rows: list[tuple[int, int, int]], logits: int) -> None:
        """Each row is a sequence, a position and a token. The last `logits` rows give logits."""
        batch = self.batch
        batch.n_tokens = len(rows)
        for index, (sequence, position, token) in enumerate(rows):
            batch.token[index] = token
            batch.pos[index] = position
            batch.n_seq_id[index] = 1
            batch.seq_id[index][0] = sequence
            batch.logits[index] = index >= len(rows) - logits
        if llama.llama_decode(self.context, batch):
            sys.exit("llama_decode failed")

    def read(self, sequence: int, tokens: list[int], logits: int) -> None:
        if sequence == 0:
            llama.llama_memory_clear(llama.llama_get_memory(self.context), False)
        self.decode([(sequence, position, token) for position, token in enumerate(tokens)], logits)

    def extend(self, position: int, tokens: list[int], logits: int) -> None:
        """Runs the first sequence on from `position`, and forgets whatever it had there."""
        llama.llama_memory_seq_rm(llama.llama_get_memory(self.context), 0, position, -1)
        self.decode([(0, position + offset, token) for offset, token in enumerate(tokens)], logits)

    def last_logits(self, count: int) -> npt.NDArray[np.float32]:
        return np.ctypeslib.as_array(llama.llama_get_logits(self.context), (count, self.vocab_size))

    def generate(self, tasks: list[Task]) -> list[Run]:
        """It reads each prompt whole, and then decodes all in step, which gives it the most tokens a second."""
        samplers = [new_sampler(task) for task in tasks]
        start = time.perf_counter()
        runs = []
        for index, task in enumerate(tasks):
            self.read(index, task.prompt, 1)
            token = llama.llama_sampler_sample(samplers[index], self.context, -1)
            now = time.perf_counter()
            runs.append(Run([token], 0, start, now, now))
        for step in range(tasks[0].count - 1):
            live = [index for index, task in enumerate(tasks) if runs[index].tokens[-1] not in task.end_tokens]
            if not live:
                break
            self.decode([(index, len(tasks[index].prompt) + step, runs[index].tokens[-1]) for index in live], len(live))
            for row, index in enumerate(live):
                runs[index].tokens.append(llama.llama_sampler_sample(samplers[index], self.context, row))
                runs[index].rounds += 1
                runs[index].last = time.perf_counter()
        for sampler in samplers:
            llama.llama_sampler_free(sampler)
        return runs

    def logits(self, tokens: list[int], count: int) -> npt.NDArray[np.float32]:
        self.read(0, tokens, count)
        return self.last_logits(count)
