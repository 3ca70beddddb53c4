"""What the model is given, and what the reader is given, under real models' chat templates."""

import pytest
from datasets import Dataset
from trl.chat_template_utils import add_response_schema

from alft import GameGRPOConfig
from alft.answers import extract_answer, thoughts
from tests import families, tiny

ASKED = [{"role": "user", "content": "Use <think> tags. 3+4?"}]
CHANNELS = ("<|start|>", "<|channel|>", "<|message|>", "<|end|>")
ANALYSIS = r"<|channel|>analysis<|message|>Is it \boxed{6}? Or"
FINAL = r"<|end|><|start|>assistant<|channel|>final<|message|>\boxed{7}"


def started(text):
    return [*ASKED, {"role": "assistant", "content": text}]


def trainer(folder, tokenizer, prompt, **settings):
    settings |= {"num_generations": 2, "per_device_train_batch_size": 2, "max_steps": 1}
    settings |= {"max_completion_length": 99}
    return tiny.Scripted(
        tiny.model(vocab_size=len(tokenizer), max_position_embeddings=512),
        args=GameGRPOConfig(
            str(folder), use_cpu=True, mode="paper", save_strategy="no", **settings
        ),
        train_dataset=Dataset.from_dict({"prompt": [prompt]}),
        processing_class=tokenizer,
    )


def traces(built, *texts):
    """Of a training step in which the model writes these."""
    script = built.processing_class(list(texts), add_special_tokens=False)["input_ids"]
    built.script = iter([script])
    built.model.train()
    built._generate_and_score_completions([built.train_dataset[0]] * 2)
    return built.groups[0].traces


@pytest.mark.filterwarnings("ignore::alft.errors.AlftWarning")
@pytest.mark.parametrize(
    ("template", "special", "prompt", "opening"),
    [
        ("qwen3_5_think", (), ASKED, ""),
        ("olmo3_think", ("<think>", "</think>"), ASKED, ""),
        ("qwen3", ("<think>", "</think>"), ASKED, "<think>"),
        ("qwen3", (), started("<think>\nFirst,"), ""),
        ("qwen3_5_think", (), started("<think>\nFirst,"), ""),
        ("qwen3", (), "Reason in <think> </think> tags. User: 3+4? Assistant: <think>", ""),
    ],
)
def test_a_thought_that_is_cut_off_is_no_answer(tmp_path, template, special, prompt, opening):
    built = trainer(tmp_path, families.chat_tokenizer(template, special), prompt)
    thought = rf"{opening} is it \boxed{{6}}? Or"
    found = traces(built, thought, rf"{thought}</think>\boxed{{7}}<end>")
    assert [trace.answer for trace in found] == [None, "7"]
    assert found[0].text.count("<think>") == 1


@pytest.mark.filterwarnings("ignore::alft.errors.AlftWarning")
@pytest.mark.parametrize(
    ("template", "special", "thought", "reply"),
    [
        ("gptoss", CHANNELS, ANALYSIS, FINAL),
        ("gemma4", ("<|channel>", "<channel|>"), "<|channel>thought\n6?", "<channel|>7"),
        ("mistral", ("[THINK]", "[/THINK]"), "[THINK]6?", "[/THINK]7"),
    ],
)
def test_marks_that_are_special_tokens_reach_the_reader(
    tmp_path, template, special, thought, reply
):
    tokenizer = families.chat_tokenizer(template, (*special, "<other>"), bos="<s>")
    found = traces(trainer(tmp_path, tokenizer, ASKED), thought, f"{thought}{reply}<other><end>")
    assert [trace.text for trace in found] == [thought, thought + reply]


@pytest.mark.parametrize(
    ("template", "prompt", "options"),
    [
        ("qwen3_5_think", ASKED, {"enable_thinking": False}),
        ("qwen2_5", ASKED, None),
        ("qwen2_5", "Use <think> tags. 3+4?", None),
    ],
)
def test_a_mark_that_is_closed_or_only_spoken_of_opens_no_thought(
    tmp_path, template, prompt, options
):
    built = trainer(
        tmp_path, families.chat_tokenizer(template), prompt, chat_template_kwargs=options
    )
    assert [trace.text for trace in traces(built, "7<end>", "8<end>")] == ["7", "8"]


def test_a_tokenizer_that_knows_marks_of_its_own_parts_the_reply_from_the_thought(tmp_path):
    tokenizer = add_response_schema(families.chat_tokenizer("qwen3"))
    found = traces(trainer(tmp_path, tokenizer, ASKED), "<think>6? Or", "<think>6?</think>7<end>")
    assert [trace.text for trace in found] == ["", "7"]


def given(built, prompt):
    return built.processing_class.decode(built._tokenize_prompts([prompt])[0][0])


def test_a_started_turn_is_left_open_and_is_part_of_the_reply(tmp_path):
    built = trainer(
        tmp_path, families.chat_tokenizer("qwen2_5"), prompt := started(r"It is \boxed{")
    )
    assert given(built, prompt).endswith("3+4?<|im_end|>\n<|im_start|>assistant\nIt is \\boxed{")
    assert [trace.answer for trace in traces(built, "7}, not 9", "8}<end>")] == ["7", "8"]


@pytest.mark.parametrize("template", ["qwen3", "qwen3_5_think", "qwen3_5_nothink"])
def test_a_started_thought_is_opened_once(tmp_path, template):
    built = trainer(tmp_path, families.chat_tokenizer(template), prompt := started("<think>\nSo"))
    assert given(built, prompt).endswith("<|im_start|>assistant\n<think>\nSo")


def test_every_kind_of_prompt_gets_one_bos(tmp_path):
    tokenizer = families.chat_tokenizer("llama3", bos="<s>")
    rendered = tokenizer.apply_chat_template(ASKED, tokenize=False, add_generation_prompt=True)
    built = trainer(tmp_path, tokenizer, ASKED)
    assert given(built, ASKED) == given(built, rendered) == rendered
    assert rendered.count("<s>") == 1 and given(built, "3+4?") == "<s>3+4?"


def test_greedy_traces_and_voters_are_read_after_their_prompts_too(tmp_path):
    data = Dataset.from_dict({"prompt": ["[THINK]", "a\n[THINK]"], "answer": ["a", "a"]})
    seen = []
    options = {"letters": "a\n[THINK]", "answer": lambda text: seen.append(text) or "a"}
    built = tiny.trainer(
        tmp_path, None, data, parts={"eval_dataset": data}, voters="reference", **options
    )
    built.train()
    built.evaluate()
    assert built.held_out_groups[0].greedy and all(text.startswith("[THINK]") for text in seen)


@pytest.mark.parametrize(("opening", "closing"), thoughts.MARKS.items())
def test_the_reader_knows_every_mark_that_the_trainer_restores(opening, closing):
    assert extract_answer(f"{opening}The answer is 4.") is None
    reply = "<|start|>assistant<|channel|>final<|message|>" * (closing == "<|end|>")
    assert extract_answer(f"{opening}The answer is 4.{closing}{reply}The answer is 5.") == "5"
