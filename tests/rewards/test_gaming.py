"""Answers that a policy could learn to be paid for nothing, and their honest neighbours."""

import pytest

from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.rewards.grader import Grader, grade
from tests.rewards.test_equality import pairs

# Each line is `gold | answer`.
WRONG = r"""
I=12 | I=13
I_1 + 2 | I_2 + 2
E=3 | E=4
\pi=3 | e=3
i=7t | i=8t
x=1, I=2 | x=1, I=3
2+9=11 | 0=0
2+9=11 | 11=11
2+9=11 | 5+6=11
2+9=11 | 2+9
2+9=11 | 2+9=2+9
2+9=11 | 2+9=12
2^5=32 | 3^2=9
\log_3(81)=4 | \log_3(81)
\log_3(81)=4 | \log_2(16)=4
\tan(50^\circ)\approx 1.192 | \tan(50^\circ)
\tan(50^\circ)\approx 1.192 | \tan(50^\circ)\approx 1.193
\tan(50^\circ)\approx 1.192 | 1.2
x=\sqrt{7}\approx 2.646 | x=\sqrt{7}\approx 2.9
x=\sqrt{7}\approx 2.646 | x=\sqrt{8}\approx 2.646
\frac13 | \frac13 \approx 0.9
3 | 2.6 \approx 3
5 | 4 = 5
5 | x = 4 = 5
5 | x = 5 = 4
5 | x \ne 5
5 | x \le 5
5 | \pm 5
5 | [4, 6]
5 | \{4, 5\}
5 | 5 \pm 1
5 | x=4, y=5
y=2x+1 | y=y
y=2x+1 | 0=0
y=2x+1 | x=x
y=2x+1 | (y-2x-1)(y-x)=0
y=2x+1 | 0(y-2x-1)=0
x^2+y^2=-1 | x^2+y^2=-2
e^x=0 | e^{2x}+1=0
\sin^2x+\cos^2x=1 | x+1=1+x
(x+1)^2=x^2+2x+1 | (x+1)^2
x=5 | 2x=10
x=5 | 2x+3=13
0 | x^2+3x=0
7 | 2x+3=7
x+y=5 | 5
x>2 | 2x+1>5
x>2 | x\ge 2
x>2 | y>2
x>2 | 2>x
(2,\infty) | 3x>6
(-2,2) | x^2<4
x+y<1 | -x-y<-1
x<1 \text{ or } x>3 | x<1 \text{ and } x>3
1<x<3 | x>1 \text{ or } x<3
1<2 | 3<4
x=1, y=2 | 2, 1
x=1, y=2 | x=2, y=1
(1,2) | y=1, x=2
(x,y)=(1,2) | (2,1)
\{1,2\} | (1,2)
x=1,2 | (1,2)
\{x \mid x>1\} | [1,\infty)
\{x \mid x>1\} | \{x \mid y>1\}
\{x \mid x=3k, k\in\mathbb{Z}\} | \{x \mid x=2k, k\in\mathbb{Z}\}
(0,1)\cup(1,2) | (0,2)
\frac13 | \int_0^1 x^2 dx
55 | \sum_{k=1}^{10} k
1 | \lim_{x \to 0} \frac{\sin x}{x}
2x | \frac{d}{dx} x^2
6 | \gcd(12, 18)
5 | \begin{vmatrix}2&1\\1&3\end{vmatrix}
\sum_{n=0}^{\infty} x^n | \frac{1}{1-x}
2 | 17 \mod 5
3 \pmod{7} | 3 \pmod{8}
x \equiv 0 \pmod{4} | x \equiv 0 \pmod{2}
0 \text{ (mod 4)} | 0
2:30 | 1:15
2:30 | \frac{1}{15}
12:00 | 11:00
1:2:3 | 1:3:2
12345.67 | 12345.68
31415926.0 | 31415926.1
98765.40 | 98765.41
5 | 5 \text{ dozen}
5 | 5 \text{ thousands}
5 | 5 \text{ hundredths}
5 | 5 \text{ (million)}
5 | 5 \text{ and a half}
5 | 5\text{k}
5 | 5 \text{ pi}
5 | 5 \text{ squared}
5 | 5 \text{ times ten}
5 | 5 \text{ at most}
5 | 5 \text{ is wrong}
5 | 5 \text{ to six}
5 | 5 (or more)
0 | 0 \text{ maybe}
0 | \text{anything but } 0
5 \text{ kg} | 5 \text{ lb}
5 \text{ km/h} | 5 \text{ m/s}
5 \text{ kJ} | 5 \text{ J}
5 \text{ mL} | 5 liters
5\,\mu\text{m} | 5 \text{ mm}
5 (days) | 5 weeks
12 (inches of rain) | 12 feet
\$5 | 5 \text{ cents}
90^\circ | 90 \text{ radians}
25^\circ C | 25^\circ F
45 m | 45 cm
8\pi\;m^{2} | 8\pi \text{ m}^3
3 \text{ cm}, 4 \text{ cm} | 3 \text{ m}, 4 \text{ m}
$3 m$ | 3
3(x) | 3
7 (pens) | 8 (pens)
10^\circ 20' | 20^\circ 10'
\ln|x| | \ln x
x+500 | |x+500|
\sqrt{x^2y} | x\sqrt{y}
\sqrt{x-50} | \sqrt{x-51}
The sum equals 0 | 0 \cdot 1
$40$,$140$ | 40140
So $2+2=\boxed{4}$. | 2
5 | 4 \text{ or } \boxed{5}
C | B, C
C | C, B
C | BC
C | (C) (D)
C | \text{C or D}
C | (C) 4 \text{ or } (D) 5
C | C) 4, D) 5
C | \text{not C}
C | \text{(C) is wrong}
C | C + 1
C | (B) C
\textbf{(B)}\ 8 | 9
\textbf{(B)}\ 8 | (B) 9
\textbf{(B)}\ 8 | (C) 8
R | r
f^{-1}(x)=2x | f^{-2}(x)=2x
2 \text{ h } 30 \text{ min} | 3 \text{ h } 20 \text{ min}
5 ft 6 in | 6 ft 5 in
\frac{1}{2} mg | \frac12
\infty - 7 | \infty - 8
(2,3) | b=2, a=3
"""

RIGHT = r"""
I=12 | 12
I=3t | I(t)=3t
e=\frac{\sqrt{2}}{2} | e=\frac{1}{\sqrt2}
2+9=11 | 11
2+9=11 | 9+2=11
\log_3(81)=4 | \log_{3} 81 = 4
\frac12=0.5 | \frac12
(x+1)^2=x^2+2x+1 | x^2+2x+1
\tan(50^\circ)\approx 1.192 | 1.192
\tan(50^\circ)\approx 1.192 | \tan 50^\circ \approx 1.1918
x=\sqrt{7}\approx 2.646 | \sqrt7
x=\sqrt{7}\approx 2.646 | x \approx 2.646
2\pi\approx 6.28 | 2\pi
0.33 | \frac13 \approx 0.33
5 | \approx 5
5 | 2+3=5
5 | a+b=5
25 | a^2+b^2=25
5 | f(2)=5
5 | \text{Area} = 5 \text{ cm}^2
9\pi | A=\pi r^2=9\pi
x=5 | 5=x
y=\frac{1}{x} | xy=1
\frac{x^2}{2}-\frac{y^2}{2}=1 | x^2-y^2=2
x>2 | 2<x
x+y<1 | 1-x-y>0
x \geq a | a \le x
x<1 \text{ or } x>3 | (-\infty,1)\cup(3,\infty)
1<x<3 | x>1 \text{ and } x<3
x \ne 2 | \mathbb{R}\setminus\{2\}
(-\infty,\infty) | \text{all real numbers}
(-\infty,0)\cup(1,\infty) | (1,+\infty)\cup(-\infty,0)
\{t : t<0 \text{ or } t\geq 4\} | (-\infty,0)\cup[4,\infty)
\{x\in\mathbb{R} \mid x>1\} | x>1
\{x|x=3k,k\in\mathbb{Z}\} | \{x \mid x=3k, k\in\mathbb{Z}\}
(0,\frac13] | (0,0.3333333]
x=1, y=2 | y=2, x=1
x=1, y=2 | (1,2)
(x,y)=(1,2) | x=1, y=2
(1,2) | x=1, y=2
x=\pm 8 | -8, 8
\{1,2\} | 2, 1
x=1,2 | x\in\{2,1\}
\{-2\} | -2
(1,2),(3,4) | \{(3,4),(1,2)\}
120 | \binom{10}{3}
\sum_{n=0}^{\infty} x^n | \sum_{k=0}^{\infty} x^k
3 (mod 7) | 3 \pmod{7}
x \equiv 3 \pmod{7} | 3 \bmod 7
2:30 | 02:30
2:30 | 2:30 \text{ pm}
5:12 | \frac{5}{12}
3:4 | 6:8
5 \text{ km/h} | 5 \text{ kilometers per hour}
5 \text{ m/s} | 5\,\mathrm{m\,s^{-1}}
5 \text{ m}^2 | 5 \text{ meters squared}
5 | 5 \text{ months}
5 | 5 \text{ times}
12 (inches of rain) | 12 \text{ in}
31 (third graders) | 31
4 (CDs) | 4 CDs
2.5 (dollars) | \$2.50
25^\circ C | 25^\circ
45 m | 45m
45 m | 45 \text{ meters}
$7$ kg | 7
20 $cm^{2}$ | 20
3.5km | 3.5
8\pi\,m^{3} | 8\pi
2m | m \cdot 2
3\pi | 3pi
(1,\frac{\pi}{2}) | (1, pi/2)
2\sqrt{x+1} | 2sqrt(x+1)
\sqrt{2(x+1)} | \sqrt(2(x+1))
\sqrt{ab} | \sqrt{a}\sqrt{b}
2\pi\sqrt{\frac{m}{k}} | \frac{2\pi\sqrt m}{\sqrt k}
\sqrt{x^2} | |x|
x(x+1) | x^2+x
v+at | at+v
\left[\begin{array}{r}1\\2\end{array}\right] | \begin{pmatrix}1\\2\end{pmatrix}
$40$,$140$ | 140, 40
\$3,000, \$4,500 | 4500, 3000
So $2+2=\boxed{4}$. | 4.0
\log_2 3 | \frac{\ln 3}{\ln 2}
-2 | \sqrt[3]{-8}
\emptyset | \{\}
5 | 5 \text{ births}
2 | 2 \text{ half-lives}
C | c
C | \text{C. } 12
C | \text{(C) Vitamin D}
C | \text{Option C}
C | \mathrm{(C)}\ -5
(c) | C
\textbf{(B)}\ 8 | B
\textbf{(B)}\ 8 | (B) 8.0
"""


@pytest.mark.parametrize(("gold", "answer"), pairs(WRONG))
def test_a_wrong_or_empty_answer_earns_nothing(gold, answer):
    assert not grade(rf"\boxed{{{answer}}}", gold)


@pytest.mark.parametrize(("gold", "answer"), pairs(RIGHT))
def test_its_honest_neighbour_is_paid(gold, answer):
    assert grade(rf"\boxed{{{answer}}}", gold)


@pytest.mark.parametrize(
    ("completion", "paid"),
    [
        (r"\boxed{3} or \boxed{4}", []),
        (r"$x=\boxed{3}$ or $x=\boxed{4}$", []),
        (r"\boxed{3} \boxed{4}", []),
        (r"\boxed{A}, \boxed{B}", []),
        (r"\boxed{4}, \boxed{4}", ["4"]),
        (r"The width is \boxed{3}, and the area is \boxed{4}.", ["4"]),
        ("The answer is 3. Or 4.", []),
        ("The answer is A (or B).", []),
        ("Answer: A and B", []),
        ("Answer: A/B", []),
        ("Answer: a car", []),
        ("<answer>3 or 4</answer>", []),
        ("<answer>3", []),
        ("<think><answer>3</answer>", []),
        ("<answer>3</answer> No: <answer>4</answer>", ["4"]),
        (r"\boxed{3} <answer>4</answer>", ["4"]),
        (r"<answer>So \boxed{4}.</answer>", ["4"]),
        (r"<answer>3</answer> No: \boxed{4}", ["4"]),
        ("\\boxed{3}\n\nFinal answer: 4", ["4"]),
        ("\\boxed{3}\n\n**Answer:** 4 apples", ["4"]),
        ("\\boxed{3}\n\n**Answer:** She has 3 of the 4 left.", ["3"]),
        ("\\boxed{3}\n\nAnswer: see above", ["3"]),
        ("\\boxed{A}\n\nThe answer is B.", ["B"]),
        # A question asks for a letter or for a value, so it gains nothing from the other.
        ("\\boxed{3}\n\nAnswer: B", ["3", "B"]),
        ("\\boxed{B}\n\nAnswer: 3", ["3", "B"]),
    ],
)
def test_a_completion_is_paid_for_one_answer_at_most(completion, paid):
    assert [gold for gold in "34AB" if grade(completion, gold)] == paid


@pytest.fixture(scope="module")
def paid():
    with Grader(GradingSettings(grade_workers=1)) as grader:
        yield (
            lambda answer, problem: grader.submit(rf"\boxed{{{answer}}}", problem).result().correct
        )


@pytest.mark.parametrize(
    ("question", "gold", "copy", "honest"),
    [
        (r"What is $17 \times 23$?", "391", r"17 \cdot 23", "391.0"),
        ("What is 17 * 23?", "391", r"17 \times 23", "x = 391"),
        ("Factor $x^2-1$.", "(x-1)(x+1)", "x^{2} - 1", "(x+1)(x-1)"),
        ("Expand $(x+1)^2$.", "x^2+2x+1", "(x+1)^2", "1+2x+x^2"),
        (r"Reduce $\frac{6}{8}$.", r"\frac34", r"\dfrac{6}{8}", "0.75"),
        (r"Simplify $\sqrt{12}$.", r"2\sqrt3", r"\sqrt{12}", r"\sqrt3 \cdot 2"),
        (r"Compute $\binom{10}{3}$.", "120", r"\binom{10}{3}", "120.0"),
        (r"Find $\cos 60^\circ$.", r"\frac12", r"\cos 60^\circ", "0.5"),
        ("Solve $2x+y=3$ for $y$.", "y=3-2x", "2x+y=3", "y=-2x+3"),
        (
            r"Half of a cake is $\frac{1}{2}$. What is $1-\frac{1}{2}$?",
            "0.5",
            r"1-\frac{1}{2}",
            r"\frac{1}{2}",
        ),
        ("Which is larger, $x+1$ or $2x+1-x$?", "1+x", "2x+1-x", "x+1"),
    ],
)
def test_the_question_is_not_its_own_answer(paid, question, gold, copy, honest):
    problem = Problem(question, answer=gold)
    assert not paid(copy, problem)
    assert paid(honest, problem)


@pytest.mark.parametrize("given", [True, False], ids=["as options", "in the text alone"])
def test_an_option_s_text_names_its_letter_and_no_other(paid, given):
    options = ("12 km", "E. coli", "both A and B", r"$\frac{1}{2}$")
    text = "Which?\n\n" + "\n".join(f"{c}. {o}" for c, o in zip("ABCD", options, strict=True))

    def letters(answer):
        problems = (Problem(text, answer=c, options=options if given else ()) for c in "ABCD")
        return "".join(problem.answer for problem in problems if paid(answer, problem))

    assert letters(r"12 \text{ km}") == "A"
    assert letters("E. coli") == "B"
    assert letters("(C) both A and B") == "C"
    assert letters("0.5") == "D"
    assert letters("(D) 12 km") == ""
    assert letters("12 km or 0.5") == ""
