"""Chat templates in the style of each family, which together use what real templates use."""

CHATML = """
{%- for message in messages %}
  {%- if loop.first and message.role != 'system' %}
    {{- '<|im_start|>system\\nBe of help.<|im_end|>\\n' }}
  {%- endif %}
  {{- '<|im_start|>' + message['role'] + '\\n' + (message.content or '') + '<|im_end|>\\n' }}
{%- endfor %}
{%- if add_generation_prompt %}<|im_start|>assistant{% endif %}"""

# Tools as JSON, a namespace, a reversed slice, and reasoning that only the last turn keeps.
QWEN = """
{%- if tools %}<|im_start|>system
{% for tool in tools %}{{ tool | tojson }}
{% endfor %}<|im_end|>
{% endif %}
{%- set state = namespace(last=0) %}
{%- for message in messages[::-1] %}
  {%- if message.role == 'user' %}{% set state.last = loop.revindex0 %}{% break %}{% endif %}
{%- endfor %}
{%- for message in messages %}
  {%- set text = message.content if message.content is string else '' %}
  {%- if loop.index0 < state.last %}{% set text = text.split('</think>')[-1].lstrip() %}{% endif %}
<|im_start|>{{ message.role }}
{{ text }}
  {%- for call in message.tool_calls | default([]) %}
{{ call.function | tojson(indent=1) }}
  {%- endfor -%}
<|im_end|>
{% endfor %}"""

LLAMA3 = """{{- bos_token }}
{%- if strftime_now is defined %}Today is {{ strftime_now('%d %b %Y') }}.{% endif %}
{% for message in messages %}
    {% if 'tool_calls' in message %}
        {% continue %}
    {% endif %}
<|im_start|>{{ message.role | title }}<|im_end|>

{{ message.content | trim }}{{ eos_token }}
{% endfor %}
"""

# Llama 2 and Mistral: the system's words go into the first turn, and a BOS stands in each.
INST = """
{%- set system = messages | selectattr('role', 'equalto', 'system')
  | map(attribute='content') | join %}
{%- for message in messages | rejectattr('role', 'in', ['system', 'tool']) %}
  {%- if message.role == 'user' %}
    {{- bos_token ~ '[INST] ' ~ (system if loop.first else '') ~ message.content ~ ' [/INST]' }}
  {%- else %} {{ message.content }} {{ eos_token }}{% endif %}
{%- endfor %}"""

GEMMA = """{{ bos_token }}
{%- macro words(content) %}
  {%- if content is string %}{{ content | trim }}
  {%- elif content is iterable %}{% for part in content %}{{ part.text }}{% endfor %}
  {%- endif %}
{%- endmacro %}
{%- for message in messages %}
  {%- if loop.previtem is defined and loop.previtem.role == message.role %}
    {{- raise_exception('Roles must alternate') }}
  {%- endif %}
{{ boi_token }}{{ 'model' if message.role == 'assistant' else message.role }}
{{ words(message.content) }}<eos>
{% endfor %}"""

# Phi and Zephyr print no BOS, though their tokenizers add one.
PHI = """{% for message in messages %}{{ '<|%s|>\n' | format(message.role) }}{{ message.content }}
{% endfor %}{% if not add_generation_prompt %}{{ eos_token }}{% endif %}"""

# SmolLM3, OLMo and Granite mark the assistant's words for training, and may cite documents.
MARKED = """{% if documents is not none %}cite{% endif %}
{% for message in messages %}
  {% if message.role == 'assistant' %}
    {% generation %}{{ message.content }}<|im_end|>{% endgeneration %}
  {% else %}
    {{ message.get('name', message.role) }}: {{ message.content }}
  {% endif %}
{% endfor %}"""

# The layout of token_ids.py that each goes with, and its special tokens.
STYLES = {
    "chatml": ("gpt2_class", CHATML, {"bos_token": "<|im_start|>"}),
    "qwen": ("qwen3", QWEN, {}),
    "llama3": ("llama3", LLAMA3, {"bos_token": "<|begin_of_text|>", "eos_token": "<|im_end|>"}),
    "inst": ("llama2", INST, {}),
    "gemma": ("gemma3", GEMMA, {}),
    "phi": ("phi3", PHI, {"eos_token": {"__type": "AddedToken", "content": "</s>"}}),
    "deepseek": ("deepseek_v3", "{{ bos_token }}" + CHATML, {"bos_token": "<|endoftext|>"}),
    "named": (
        "granite",
        [{"name": "default", "template": MARKED}, {"name": "tool_use", "template": QWEN}],
        {},
    ),
}


def turns(*words):
    return [{"role": r, "content": c} for r, c in zip(words[::2], words[1::2], strict=True)]


CALL = {"type": "function", "function": {"name": "add", "arguments": {"b": "<é>", "a": 1.5}}}
CHATS = [
    {"messages": turns("user", "Why?", "assistant", "Because.")},
    {"messages": turns("system", "Be brief.", "user", " 你好 \n", "assistant", "{{ 1 + 1 }} <s>")},
    {
        "messages": turns(
            "user", "a", "assistant", "<think>b</think> c", "user", "d", "assistant", "e"
        )
    },
    {
        "messages": [
            *turns("user", "Add them."),
            {"role": "assistant", "content": "", "tool_calls": [CALL]},
            {"role": "tool", "name": "add", "content": "3"},
        ],
        "tools": [{"name": "add", "description": "a & b <é>", "arguments": {"b": {}, "a": {}}}],
    },
]
