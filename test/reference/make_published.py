"""Writes tiny random EAGLE-3 checkpoints with the libraries that publish them, and the logits of one draft of each.

They are committed. To write them again:

    pip install -r training/requirements.txt transformers pydantic pydantic-settings loguru datasets openai
    pip install --no-deps speculators==0.9.0 hs-connectors==0.9.0 specforge==0.2.0
    TORCHDYNAMO_DISABLE=1 python test/reference/make_published.py
"""

import json
from pathlib import Path

import torch
from specforge.modeling.draft.llama3_eagle import LlamaForCausalLMEagle3
from speculators.config import SpeculatorsConfig, VerifierConfig
from speculators.models.eagle3 import Eagle3DraftModel, Eagle3SpeculatorConfig
from speculators.proposals.greedy import GreedyTokenProposalConfig
from transformers import AutoModelForCausalLM, LlamaConfig, Qwen3Config

FIXTURES = Path(__file__).parent.parent / "fixtures"
VOCAB, DRAFT_VOCAB = 300, 100
# As in test/support/speculators.ts.
TEXT = torch.tensor([[(index * index * 7 + 3) % VOCAB for index in range(48)]])
ORIGIN, DEPTH = 40, 4
LAYER = {
    "vocab_size": VOCAB,
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 1,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 8,
    "max_position_embeddings": 320,
}


@torch.no_grad()
def read_target(family, states):
    """Its embeddings, and its hidden states before these layers or, without the final norm, after the last."""
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "models" / family, dtype=torch.float32).model
    seen = []
    for module in [*model.layers, model.norm]:
        module.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    model(TEXT)
    return model.embed_tokens.weight, torch.cat([seen[layer] for layer in states], -1)[:, :-1]


@torch.no_grad()
def randomise(model):
    for parameter in model.parameters():
        values = torch.randn_like(parameter)
        parameter.copy_((1 + 0.2 * values if values.ndim == 1 else values / values.shape[1] ** 0.5).bfloat16())
    tokens = torch.randperm(VOCAB)[:DRAFT_VOCAB].sort().values
    model.d2t.copy_(tokens - torch.arange(DRAFT_VOCAB))
    model.t2d.copy_(torch.isin(torch.arange(VOCAB), tokens))


def save(model, name, logits, leave_out=()):
    folder = FIXTURES / "speculators" / name
    model = model.bfloat16()
    model.save_pretrained(folder, state_dict={k: v for k, v in model.state_dict().items() if k not in leave_out})
    for extra in {file.name for file in folder.iterdir()} - {"config.json", "model.safetensors"}:
        (folder / extra).unlink()
    rows = [[round(value, 5) for value in step[0, ORIGIN].tolist()] for step in logits]
    (folder / "logits.json").write_text(json.dumps(rows, separators=(",", ":")))


@torch.no_grad()
def speculators(family, layer, states, **flags):
    layer._attn_implementation = "eager"
    about = SpeculatorsConfig(
        algorithm="eagle3",
        proposal_methods=[GreedyTokenProposalConfig()],
        default_proposal_method="greedy",
        verifier=VerifierConfig(name_or_path=f"tiny-{family}", architectures=[]),
    )
    config = Eagle3SpeculatorConfig(
        transformer_layer_config=layer,
        draft_vocab_size=DRAFT_VOCAB,
        eagle_aux_hidden_state_layer_ids=states,
        speculators_config=about,
        **flags,
    )
    model = Eagle3DraftModel(config).eval()
    randomise(model)
    logits = []
    model.lm_head.register_forward_hook(lambda _, inputs, output: logits.append(output))
    model(read_target(family, states)[1], TEXT[:, 1:], torch.zeros_like(TEXT[:, 1:]), ttt_steps=DEPTH)
    save(model, f"speculators-{family}", logits)


@torch.no_grad()
def specforge(family, **flags):
    eagle_config = {"eagle_aux_hidden_state_layer_ids": [0, 1, 0], "use_aux_hidden_state": True}
    config = LlamaConfig(**LAYER, draft_vocab_size=DRAFT_VOCAB, eagle_config=eagle_config, pad_token_id=0, **flags)
    model = LlamaForCausalLMEagle3(config).eval()
    randomise(model)
    embedding, states = read_target(family, [1, 2, 1])
    hidden, cache, logits = model.project_hidden_states(states), [[], []], []
    length = hidden.shape[1]
    mask = torch.full((1, 1, length, length), -torch.inf).triu(1)
    for step in range(DEPTH):
        tokens = embedding[TEXT.roll(-1 - step, 1)[:, :length]]
        hidden = model.backbone(tokens, hidden, cache, mask, torch.arange(length)[None])
        logits.append(model.compute_logits(hidden))
    save(model, f"specforge-{family}", logits, leave_out=["embed_tokens.weight"])


torch.manual_seed(0)
speculators("llama", LlamaConfig(**LAYER), [0, 1, 2], norm_before_residual=True, norm_before_fc=True)
speculators("qwen3", Qwen3Config(**LAYER), [2, 0], fc_norm=True, norm_output=True)
specforge("llama")
specforge("qwen2", fc_norm=True)
