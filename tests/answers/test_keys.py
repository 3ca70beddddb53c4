import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from alft.answers import answer_key, group_answers
from alft.answers.maths import keys, units

# Each line is one answer in several spellings. No two lines are the same answer.
ANSWERS = [
    line.split("  ~  ")
    for line in r"""
5  ~  5.0  ~  05  ~  +5  ~  5.  ~  \text{5}  ~  \mathbf{5}  ~  five  ~  \frac{10}{2}  ~  \sqrt{25}  ~  x = 5  ~  5 = n  ~  2+3=5  ~  x = 2+3 = 5  ~  \{5\}  ~  ５  ~  \log_2 32  ~  **5**  ~  \approx 5
6  ~  2(3)  ~  3!  ~  \binom{4}{2}  ~  2 \times 3  ~  2×3  ~  2*3  ~  \lfloor 6.7 \rfloor  ~  |-6|  ~  6^{\text{th}}  ~  6th
-6  ~  −6  ~  - 6  ~  -\$6  ~  \$-6  ~  \sqrt[3]{-216}
0  ~  -0  ~  0.00  ~  \sin\pi  ~  \sqrt{2}\sqrt{2}-2  ~  x-x
12  ~  12 \text{ cm}  ~  12\,\mathrm{m}^2  ~  12cm  ~  12 m  ~  12 square feet  ~  \$12  ~  €12  ~  12^\circ  ~  12°  ~  12\%  ~  12 percent  ~  \text{12 apples}  ~  12 \text{ km/h}  ~  1 dozen  ~  12 \mbox{ sq. units}  ~  12 miles per hour
12m
12i  ~  12\mathrm{i}  ~  \sqrt{-144}
12 \text{ or more}
\frac12  ~  0.5  ~  .5  ~  1/2  ~  ½  ~  \tfrac{2}{4}  ~  \frac 1 2  ~  \frac{1}2  ~  2^{-1}  ~  1:2  ~  \sin\frac{\pi}{6}  ~  5e-1  ~  \frac{1}{2} \approx 0.49
\frac{1}{3}  ~  0.\overline{3}  ~  .\bar{3}
0.333
0.3333333333333333333333
2\frac{1}{2}  ~  2 1/2  ~  2½  ~  2.5  ~  2\tfrac12 \text{ hours}
-2\frac{1}{2}  ~  \frac{5}{-2}  ~  -2 1/2
1234567  ~  1,234,567  ~  1{,}234{,}567  ~  1,\!234,\!567  ~  1\,234\,567  ~  1 234 567  ~  \$1,234,567.00  ~  1.234567 million
(1,234)  ~  \left( 1, 234 \right)
1, 234  ~  234 \text{ and } 1
1234
10^{-40}  ~  \frac{1}{10^{40}}  ~  1e-40  ~  1 \times 10^{-40}
10^{-41}
\sqrt{2} \cdot 10^{-95}
2^{300}  ~  8^{100}
2^{300}+1
2\sqrt{3}  ~  \sqrt{12}  ~  2\sqrt3  ~  √12  ~  2*sqrt(3)  ~  \frac{6}{\sqrt{3}}  ~  12^{1/2}  ~  2\sqrt{3}\text{ units}
3.4641016151
1+\sqrt{2}  ~  \sqrt{3+2\sqrt{2}}  ~  \frac{1}{\sqrt2-1}
2\pi  ~  2π  ~  2 pi  ~  \pi \cdot 2  ~  2\pi \text{ cm}
e^2  ~  \mathrm{e}^{2}  ~  \exp(2)  ~  e \cdot e
\ln 4  ~  2\ln 2  ~  \ln(4)
2+i  ~  i+2  ~  \frac{5}{2-i}
2-i
x^2+2x+1  ~  (x+1)^2  ~  1 + 2x + x²  ~  f(x) = (x+1)(x+1)  ~  x**2+2*x+1
t^2+2t+1
x
|x|  ~  \sqrt{x^2}  ~  \left|-x\right|
|x-5|
5-x
ad+bc  ~  cb + da
\frac{d}{dx}  ~  \frac{1}{x}
x^T
\cot x  ~  \frac{\cos x}{\sin x}  ~  \cotx
y = 2x+1  ~  2x - y + 1 = 0  ~  2y = 4x+2  ~  2x+1
x^2+y^2=4  ~  4 = y^2+x^2  ~  \frac{x^2}{4}+\frac{y^2}{4}=1
x^2+y^2=5
x+y<3  ~  6 > 2x+2y
x+y>3
x+y\le 3
2, 7  ~  7,2  ~  \{7, 2\}  ~  x = 2 \text{ or } x = 7  ~  x=2,7  ~  2 and 7  ~  x_1 = 7, x_2 = 2  ~  \sqrt{4}, 7
\pm 3  ~  3, -3  ~  x = ±3
\frac{1 \pm \sqrt{5}}{2}  ~  \frac{1-\sqrt5}{2}, \frac{1+\sqrt5}{2}
(2,7)  ~  (2.0, \sqrt{49})  ~  x=2, y=7  ~  y=7, x=2  ~  (x,y)=(2,7)  ~  P = (2,7)  ~  2<x<7  ~  7>x>2  ~  \begin{pmatrix}2\\7\end{pmatrix}  ~  \langle 2,7 \rangle
(7,2)  ~  (7, \sqrt4)
[2,7)  ~  2 \le x < 7  ~  x \in [2, 7)
[2,7]  ~  2 \leq t \leq 7
(-\infty, 2]  ~  x \le 2  ~  2 \geq x  ~  x ≤ 2  ~  x <= 2
(-\infty,2)\cup(7,\infty)  ~  (7,+\infty) \cup (-\infty,2)  ~  x<2 \text{ or } x>7
x \neq 2  ~  \mathbb{R} \setminus \{2\}  ~  (-\infty,2)\cup(2,\infty)
\mathbb{R}  ~  (-\infty, \infty)
\emptyset  ~  \varnothing  ~  \{\}  ~  ∅
\infty  ~  ∞  ~  infinity
(1,2),(3,4)  ~  \{(3,4),(1,2)\}
(1,4),(3,2)
\begin{pmatrix}1&2\\3&\frac12\end{pmatrix}  ~  \begin{bmatrix} 1 & 2 \\ 3 & 0.5 \end{bmatrix}
\begin{pmatrix}1&3\\2&\frac12\end{pmatrix}
4:30 \text{ p.m.}  ~  \text{4:30 PM}  ~  04:30pm
4:30 \text{ a.m.}
4:30
101_2  ~  101_{2}
101_3
101
\text{(B)}  ~  B  ~  (b)  ~  \textbf{B}
\text{Monday}  ~  monday  ~  Monday.
no
on
\text{CBAD}
\text{ABCD}
9^{9^{9}}  ~  9^{ 9^{9} }  ~  9^{9^9}
9^{9^{8}}
\frac{1}{0}
24  ~  twenty-four  ~  vingt-quatre  ~  二十四  ~  ٢٤  ~  2 dozen  ~  \text{Area} = 24  ~  ab = 24  ~  h(-3) = 24  ~  24 élèves  ~  24\text{个}  ~  24\,\text{k}\Omega  ~  24\,\mathrm{kJ\,mol^{-1}}  ~  24 more  ~  \$24 a day
24 fewer  ~  24 \text{ less}
24 \text{ km north}  ~  24^\circ\text{N}  ~  24 miles to the north
24 \text{ km south}
24 \text{ zorp}
24 \text{ blip}
-24  ~  negative 24  ~  24 degrees below zero  ~  负二十四
24 \text{ BC}  ~  24 B.C.E.
24 \text{ AD}
24\mathbf{j}  ~  24\hat{\jmath}  ~  24j
24\mathbf{k}  ~  24\hat{k}
xy = 24
35000  ~  三万五  ~  3.5万  ~  35 thousand  ~  \$35k  ~  35.000,00  ~  \$35\text{K}
\frac18  ~  0{,}125  ~  one eighth  ~  1 out of 8  ~  八分之一  ~  ¹⁄₈  ~  {1 \over 8}
2 hours 15 minutes  ~  2h 15m  ~  1 \text{ hr and } 75 \text{ min}
2 minutes 15 seconds
2 hours 15 inches
3 cats and 4 dogs
4 cats and 3 dogs
3\text{ cm} \times 4\text{ cm}
2\text{ cm} \times 6\text{ cm}
March 4, 2019  ~  4th of March 2019  ~  2019-03-04  ~  2019年3月4日
March 4  ~  \text{4 Mar.}
March 2019
03/04/2019  ~  3.4.2019
04/03/2019
25/12/2019  ~  12/25/2019  ~  Dec 25, 2019
February 30
16:45  ~  4:45 pm
10-15  ~  10 to 15  ~  10–15 days
20-25
2:3:5  ~  1 : 1.5 : 2.5
10 \pmod{7}  ~  10 \bmod 7
10 \pmod{4}
x \approx 2, y \approx 3
x \approx 2, y \approx 5
\cos 30^\circ  ~  \frac{\sqrt3}{2}
\cos 30
\frac{\hbar\gamma}{2}  ~  \frac12\gamma\hbar
\frac{\hbar\eta}{2}
\frac{\hbar d}{2}
\text{Ann, Bob}
\text{Bob, Ann}
""".strip().splitlines()  # noqa: E501
]


@pytest.mark.parametrize("spellings", ANSWERS, ids=lambda spellings: spellings[0])
def test_spellings_of_one_answer_share_a_key(spellings):
    expected = answer_key(spellings[0])
    assert {s: answer_key(s) for s in spellings if answer_key(s) != expected} == {}


def test_different_answers_have_different_keys():
    firsts = [spellings[0] for spellings in ANSWERS]
    assert [(a, b) for a, b in combinations(firsts, 2) if answer_key(a) == answer_key(b)] == []


@pytest.mark.slow
def test_keys_do_not_depend_on_order_thread_or_process():
    answers = [spellings[-1] for spellings in ANSWERS]
    keys._short_key.cache_clear()
    with ThreadPoolExecutor(4) as threads:
        here = list(threads.map(answer_key, answers))
    code = f"from alft.answers import answer_key as k; print([k(a) for a in {answers[::-1]}][::-1])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == str(here)


SPELLINGS = [
    r"\frac{{{p}}}{{{q}}}",
    r"{p}/{q}",
    r"\dfrac{{{p} \cdot 7}}{{7 \cdot {q}}}",
    r"x = {p} \cdot {q}^{{-1}}",
    r"\frac{{{p}\sqrt{{2}}}}{{\sqrt{{2 \cdot {q}^2}}}}\text{{ cm}}",
]
fractions = st.fractions(-(10**9), 10**9, max_denominator=10**9)


@given(fractions, fractions, st.sampled_from(SPELLINGS), st.sampled_from(SPELLINGS))
def test_keys_are_equal_exactly_when_values_are(a, b, first, second):
    def key(value, spelling):
        return answer_key(spelling.format(p=value.numerator, q=value.denominator))

    assert key(a, first) == key(a, second)
    assert (key(a, first) == key(b, second)) == (a == b)


@pytest.mark.parametrize(
    ("answers", "ids"),
    [
        (["5 km", "5 m", "5 kilometres", "5"], [0, 1, 0, 0]),
        (["2 hours", "2 minutes", "2 mins", "2 apples"], [0, 1, 1, 1]),
        (["3kg", "3 g", "4 g"], [0, 1, 2]),
        (["60 mph", "60 miles per hour", "60 in total", "60 degrees"], [0, 0, 0, 0]),
        (["9 square meters", "9 m^2"], [0, 0]),
    ],
)
@pytest.mark.parametrize("form", ["The answer is {}.", r"So $\boxed{{\text{{{}}}}}$."])
def test_a_group_tells_one_number_in_different_units_apart(form, answers, ids):
    assert group_answers([form.format(answer) for answer in answers]) == ids


def test_every_unit_has_a_size_or_none():
    sizes = {name: units.size(name) for name in dir(units._registry()) if name.isalpha()}
    assert sizes["liter"] == sizes["litre"] != sizes["gallon"] and sizes["radian"] is None
