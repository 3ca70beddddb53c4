# Your own questions, asked in the way that GSM8K and MATH are.
name: reasoning
instruction: Please reason step by step, and put your final answer within \boxed{}.
template: "Question: {question}\nAnswer:"
