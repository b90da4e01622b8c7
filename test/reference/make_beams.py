"""Writes test/fixtures/expected/beams.json: what transformers' beam search finds. Run it as make_fixtures.py."""

import torch
from make_fixtures import FIXTURES, write_json
from transformers import AutoModelForCausalLM

# "The capital of France is"
GPT2_PROMPT = [464, 3139, 286, 4881, 318]
TINY_PROMPT = [5, 60, 17, 203, 44]


def search(folder: str, prompt: list[int], beams: int, count: int, end: int | None) -> dict[str, object]:
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    model.generation_config.eos_token_id = end
    found = model.generate(
        torch.tensor([prompt]),
        num_beams=beams,
        num_return_sequences=beams,
        max_new_tokens=count,
        length_penalty=0.0,
        do_sample=False,
        pad_token_id=1,
        output_scores=True,
        return_dict_in_generate=True,
    )
    rows = found.sequences[:, len(prompt) :].tolist()
    sequences = [row[: row.index(end) + 1] if end in row else row for row in rows]
    scores = found.sequences_scores.tolist()
    return {"prompt": prompt, "beams": beams, "count": count, "end": end, "sequences": sequences, "scores": scores}


def searches(folder: str, prompt: list[int], sizes: list[tuple[int, int]]) -> list[dict[str, object]]:
    """Each runs with no end token, and again with one that its best sequence holds."""
    cases = []
    for beams, count in sizes:
        free = search(folder, prompt, beams, count, None)
        assert isinstance(free["sequences"], list)
        cases += [free, search(folder, prompt, beams, count, free["sequences"][0][2])]
    return cases


def main() -> None:
    tiny = [(2, 12), (5, 8), (20, 6)]
    cases = {name: searches(str(FIXTURES / "models" / name), TINY_PROMPT, tiny) for name in ("gpt2", "mistral")}
    cases["real gpt2"] = searches("openai-community/gpt2", GPT2_PROMPT, [(5, 6)])
    write_json(FIXTURES / "expected" / "beams.json", cases)


if __name__ == "__main__":
    main()
