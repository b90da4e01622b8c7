"""transformers as a peer of `outrider bench`: plain, assisted by a small model, or with prompt lookup."""

import time

import numpy as np
import numpy.typing as npt
import torch
from transformers import AutoModelForCausalLM
from transformers.utils import logging

from peer_protocol import Run, Settings, Task, read_settings, serve

LOOKUP_TOKENS = 5


class Clock:
    """A streamer that notes when tokens come. The first that it is given is the prompt."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def put(self, _tokens: object) -> None:
        self.times.append(time.perf_counter())

    def end(self) -> None:
        pass


class Transformers:
    tuning = ""

    def __init__(self, settings: Settings) -> None:
        torch.set_num_threads(settings.threads)
        self.model = AutoModelForCausalLM.from_pretrained(settings.folder, dtype=torch.float32)
        self.model.generation_config.eos_token_id = None
        self.options: dict[str, object] = {}
        if settings.mode == "lookup":
            self.options["prompt_lookup_num_tokens"] = LOOKUP_TOKENS
        if settings.mode == "assisted":
            assistant = AutoModelForCausalLM.from_pretrained(settings.assistant, dtype=torch.float32)
            assistant.generation_config.eos_token_id = None
            self.options["assistant_model"] = assistant

    def generate(self, tasks: list[Task]) -> list[Run]:
        return [self.generate_one(task) for task in tasks]

    def generate_one(self, task: Task) -> Run:
        prompt, count, temperature = task.prompt, task.count, task.temperature
        self.model.generation_config.eos_token_id = task.end_tokens or None
        torch.manual_seed(task.seed)
        sampling = {"do_sample": True, "temperature": temperature, "top_k": 0, "top_p": 1.0}
        options = {**self.options, **(sampling if temperature > 0 else {"do_sample": False})}
        ids = torch.tensor([prompt])
        clock = Clock()
        start = time.perf_counter()
        output = self.model.generate(
            ids, attention_mask=torch.ones_like(ids), max_new_tokens=count, streamer=clock, **options
        )
        tokens = output[0, len(prompt) :].tolist()
        return Run(tokens[:count], len(clock.times) - 2, start, clock.times[1], clock.times[-1])

    def logits(self, tokens: list[int], count: int) -> npt.NDArray[np.float32]:
        with torch.no_grad():
            return np.asarray(self.model(torch.tensor([tokens])).logits[0, -count:], dtype=np.float32)


if __name__ == "__main__":
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    serve(Transformers(read_settings()))
