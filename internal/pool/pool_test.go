package pool

import "testing"

func TestClassesFitAndAreStable(t *testing.T) {
	capacities := map[int]int{}
	for size := smallBytes + 1; size < 64<<20; size += size/97 + 1 {
		class, capacity := classOf(size)
		if capacity < size || capacity > size+size/8 {
			t.Fatalf("size %d gets capacity %d", size, capacity)
		}
		if again, _ := classOf(capacity); again != class {
			t.Fatalf("a buffer of class %d would return to class %d", class, again)
		}
		if other, ok := capacities[class]; ok && other != capacity {
			t.Fatalf("class %d has capacities %d and %d", class, other, capacity)
		}
		capacities[class] = capacity
	}
}

func TestReleasingTwiceLendsOnce(t *testing.T) {
	b := Get(1 << 20)
	b.B = b.B[5:10]
	b.Release()
	b.Release()
	x, y := Get(1<<20), Get(1<<20)
	if len(x.B) != 1<<20 || &x.B[0] == &y.B[0] {
		t.Fatal("one buffer was lent twice, or came back short")
	}
}
