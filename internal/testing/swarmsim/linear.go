package swarmsim

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// operations is a history for porcupine, by the head or key that each one is on.
// The world's lock guards it.
type operations map[string][]porcupine.Operation

// never is the end of an operation that may yet take effect.
const never = moment(math.MaxInt64)

func (o operations) add(on string, began, ended moment, op fmt.Stringer) {
	o[on] = append(o[on], porcupine.Operation{Call: int64(began), Return: int64(ended), Input: op})
}

// check returns a failure for the first history that fits no order. It must run in real time.
func (o operations) check(kind string, model porcupine.Model, tally *Tally) *Failure {
	for on, history := range o {
		result := porcupine.CheckOperationsTimeout(model, history, 20*time.Second)
		if tally.add("check: " + kind + ": " + string(result)); result != porcupine.Illegal {
			continue
		}
		slices.SortFunc(history, func(a, b porcupine.Operation) int { return cmp.Compare(a.Call, b.Call) })
		text := on
		for _, op := range history {
			text += fmt.Sprintf("\n  from %d to %d: %v", op.Call, op.Return, op.Input)
		}
		return &Failure{kind + " is not linearizable", text}
	}
	return nil
}

// headOp is a claim or a confirmation that succeeded, or a commit.
type headOp struct {
	verb string
	// term is the moment at which its claim began, and value that of its commit.
	term, value moment
	failed      bool
}

func (op headOp) String() string {
	return fmt.Sprintf("%s, term %d, value %d, failed %v", op.verb, op.term, op.value, op.failed)
}

// headState is what stripe.Term promises.
type headState struct {
	// terms holds the last one to commit and all that came after. Its last is the holder.
	terms []moment
	// values holds the last one committed, and those cut short since.
	values []moment
}

var headModel = porcupine.Model{
	Init: func() any { return headState{terms: []moment{0}, values: []moment{0}} },
	Step: func(state, input, _ any) (bool, any) {
		s, op := state.(headState), input.(headOp)
		holds := s.terms[len(s.terms)-1] == op.term
		switch {
		case op.verb == "claim":
			return slices.Contains(s.values, op.value), headState{append(slices.Clip(s.terms), op.term), s.values}
		case op.verb == "confirm":
			return holds, s
		case !op.failed:
			return holds, headState{[]moment{op.term}, []moment{op.value}}
		case slices.Contains(s.terms, op.term):
			return true, headState{s.terms, append(slices.Clip(s.values), op.value)}
		}
		return true, s
	},
	Equal: func(a, b any) bool {
		x, y := a.(headState), b.(headState)
		return slices.Equal(x.terms, y.terms) && slices.Equal(x.values, y.values)
	},
}

// keyOp reads or writes an S3 key. Its value is the moment of its write, or 0 for none.
type keyOp struct {
	writes bool
	value  moment
}

func (op keyOp) String() string {
	if op.writes {
		return fmt.Sprint("write ", op.value)
	}
	return fmt.Sprint("read ", op.value)
}

var keyModel = porcupine.Model{
	Init: func() any { return moment(0) },
	Step: func(state, input, _ any) (bool, any) {
		op := input.(keyOp)
		return op.writes || state == op.value, op.value
	},
}

// withoutUnseenWrites drops the failed writes of values that nobody has read. They fit
// at the end of any order, and would only make the search for one longer.
func (o operations) withoutUnseenWrites() operations {
	seen := operations{}
	for key, history := range o {
		seen[key] = slices.DeleteFunc(slices.Clone(history), func(write porcupine.Operation) bool {
			return write.Return == int64(never) && !slices.ContainsFunc(history, func(read porcupine.Operation) bool {
				return read.Input == keyOp{value: write.Input.(keyOp).value}
			})
		})
	}
	return seen
}
