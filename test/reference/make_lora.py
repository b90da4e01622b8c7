"""Writes test/fixtures/adapters, and PEFT's logits with each. Run it as make_fixtures.py, after `pip install peft`."""

import shutil
import tempfile

import torch
from make_fixtures import FIXTURES, VOCAB, reference_logits, write_json
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

PATTERNS = {"rank_pattern": {"down_proj": 2}, "alpha_pattern": {r"layers\.1\.self_attn\.v_proj": 3}}
ADAPTERS = {
    "llama": LoraConfig(r=4, lora_alpha=8, target_modules="all-linear", **PATTERNS),
    "gpt2": LoraConfig(r=3, lora_alpha=2, target_modules=["c_attn", "c_proj"], fan_in_fan_out=True, use_rslora=True),
}

for family, config in ADAPTERS.items():
    torch.manual_seed(len(family))
    base = AutoModelForCausalLM.from_pretrained(FIXTURES / "models" / family, dtype=torch.float32)
    base.name_or_path = base.config._name_or_path = family
    model = get_peft_model(base, config)
    for name, parameter in model.named_parameters():
        if "lora_" in name:
            parameter.data.normal_(0.0, 0.2)
    folder = FIXTURES / "adapters" / family
    shutil.rmtree(folder, ignore_errors=True)
    model.save_pretrained(folder, save_embedding_layers=False)
    (folder / "README.md").unlink()
    with tempfile.TemporaryDirectory() as merged:
        model.merge_and_unload().save_pretrained(merged)
        expected = reference_logits(merged, torch.randint(VOCAB, (40,)).tolist(), 7)
    write_json(FIXTURES / "expected" / f"lora-{family}.json", expected)
