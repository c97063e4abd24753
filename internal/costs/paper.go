package costs

// Formula is a row of Table 1 in Locher and Pignolet (SPAA 2026): upper bounds in
// multiples of the object's size, without headers and proofs. None is measured.
type Formula struct {
	Protocol  string `json:"protocol"`
	Storage   string `json:"storage"`
	Dispersal string `json:"dispersal"`
	Retrieval string `json:"retrieval"`
	Recovery  string `json:"recovery"`
}

// Paper returns that table.
func Paper() []Formula {
	return []Formula{
		{"Cachin and Tessaro 2005", "1.5", "n", "1.5", "1.5"},
		{"Alhaddad et al. 2022", "3", "3", "3", "3"},
		{"Alhaddad et al. 2024", "1.5", "9", "1.5", "1.5"},
		{"Red Stuff (Walrus) 2025", "4.5", "7", "1.5", "7.5/n"},
		{"main protocol (standard)", "3", "6", "1.5", "4.5/n"},
		{"gamma 1.5 (compact)", "1.5", "4.5", "1.5", "1.5"},
		{"gamma 1.8 (regenerating)", "1.8", "6.12", "1.6", "16.2/n"},
	}
}
