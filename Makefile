.DEFAULT_GOAL := help
.PHONY: test-upgrade test-versions bench test-bench test-bundle build-tests install-tools install-models
.PHONY: help demo test lint generate dist simulate cluster cluster-down build test-rust test-local test-kubernetes

TOOLS := $(CURDIR)/.tools/bin
export PATH := $(TOOLS):$(PATH)

# The agent is copied into any image, so it is static. Naming the target keeps that flag from procedural macros.
ifeq ($(shell uname -s),Linux)
export RUSTFLAGS := -C target-feature=+crt-static
export CARGO_BUILD_TARGET := $(shell rustc -vV 2>/dev/null | sed -n 's/^host: //p')
endif

OUT := $(abspath $(or $(CARGO_TARGET_DIR),target)/$(CARGO_BUILD_TARGET))
PROGRAMS := limpet-operator limpet-agent kubectl-limpet
CRD_FOLDERS := crds/manifests charts/limpet/files/crds
SCRIPTS = .ci/run $(shell find examples tests tools -name '*.sh')
DIST ?= $(CURDIR)/dist
LIMPET_SEEDS ?= 100000
# The last release, and the oldest Kubernetes and Helm that Limpet supports. tools/install.sh names the newest.
RELEASED := 1069ef3
OLDEST := LIMPET_KUBERNETES_VERSION=1.31.4 LIMPET_HELM_VERSION=3.17.3
LOGS := $(OUT)/test-logs

# The pytest suites mostly wait, so more tests run at once than there are cores. With -s they run one by one,
# because pytest-xdist cannot show their output.
LOCAL_JOBS ?= 4
CLUSTERS ?= 3
pytest = $(TOOLS)/pytest --numprocesses=$(if $(filter -s,$(ARGS)),0,$(1))

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-16s %s\n", $$1, $$2 }' Makefile

demo: build ## Run the first example on this machine, with no cluster and no root
	@tools/install.sh demo
	tools/demo.sh $(OUT)/debug/kubectl-limpet

PARTS := install-tools install-models build test-bundle lint build-tests test-kubernetes test-rust test-local test-bench

test: ## Run the linters and every test, and print how long each part took
	@rm -rf $(LOGS) && mkdir -p $(LOGS)
	@began=$$(date +%s); \
	$(MAKE) --no-print-directory --jobs --keep-going $(PARTS:%=timed-%); \
	status=$$?; \
	printf '\nThe parts ran side by side. Their logs are in %s\n' $(LOGS); \
	for part in $(PARTS); do \
	  result=$$(cat $(LOGS)/$$part.result 2>/dev/null || echo 'not run'); \
	  printf '  %-16s %s\n' $$part "$$result"; \
	  case $$result in *passed) ;; *) status=1 ;; esac; \
	done; \
	printf '  %-16s %s\n' total "$(ELAPSED)"; \
	for part in $(PARTS); do \
	  if grep -qs FAILED $(LOGS)/$$part.result; then \
	    printf 'What failed in %s:\n' $$part; \
	    grep -aE '$(FAILURE_LINE)' $(LOGS)/$$part.log | tail -n 10 | cut -c 1-300 | sed 's/^/  /'; \
	  fi; \
	done; \
	exit $$status

# The lines in which pytest, cargo or make say what failed, and where. They are repeated at the end of the output,
# because the parts that follow a failure print thousands more.
FAILURE_LINE := ^(FAILED|ERROR) |^tests/[^ ]+\.py:[0-9]+: |^test .* FAILED$$|^error|^make.*\*\*\*

# The order of the parts. The tools are installed during the build. The clusters then share the machine only with
# linters and compilers, which do not mind waiting for the CPU. The other tests do, so they come last.
timed-lint timed-test-bundle: timed-build
timed-build-tests: timed-lint
timed-test-kubernetes: timed-test-bundle
timed-test-rust timed-test-local timed-test-bench: timed-build-tests timed-test-kubernetes

# The time since the shell variable `began` was set.
ELAPSED = $$(s=$$(($$(date +%s) - began)); printf '%2d min %02d s' $$((s / 60)) $$((s % 60)))

# Runs one part, and records its result. Only a failed build stops the parts that follow.
# --old-file keeps a part from making again what another is using.
timed-%:
	@began=$$(date +%s); \
	{ \
	  $(if $(filter lint build-tests,$*),nice) $(MAKE) --no-print-directory \
	    $(patsubst %,--old-file=%,$(filter-out $*,build test-bundle)) $* 2>&1 \
	    && result=passed || result=FAILED; \
	  echo "$(ELAPSED)  $$result" | tee $(LOGS)/$*.result; \
	} | tee $(LOGS)/$*.log | while IFS= read -r line; do printf '[%s] %s\n' $* "$$line"; done
	@[ $* != build ] || grep -q passed $(LOGS)/build.result

# Each part installs what it needs. These two only give that a head start.
install-tools:
	@tools/install.sh nats helm linters examples
	@if tests/cluster/cluster.sh check >/dev/null; then tools/install.sh cluster s3; fi

install-models:
	@tools/install.sh models

# Always the whole workspace: a subset has other features, and would compile the dependencies again.
build: ## Build the debug binaries
	@tools/install.sh rust
	cargo build --workspace --locked

lint: build ## Check formatting, lints, imports, types, the chart and the generated files
	@tools/install.sh linters helm
	cargo fmt --all --check
	cargo clippy --workspace --locked --all-targets --features limpet-fuzz/target -- --deny warnings
	tools/import_cycles.py
	$(TOOLS)/ruff check
	$(TOOLS)/ruff format --check
	$(TOOLS)/mypy
	$(TOOLS)/shellcheck --external-sources $(SCRIPTS)
	$(TOOLS)/helm lint --strict charts/limpet --set image.repository=example.com/limpet,alwaysRenderHooks=true
	rm -rf $(OUT)/crds
	$(OUT)/debug/limpet-operator write-crds $(OUT)/crds
	@for folder in $(CRD_FOLDERS); do \
	  diff -ru $$folder $(OUT)/crds || { echo "error: $$folder is out of date; run: make generate" >&2; exit 1; }; \
	done
	@tools/api_reference.py | diff -u docs/api.md - || { echo "error: docs/api.md is out of date; run: make generate" >&2; exit 1; }

build-tests:
	@tools/install.sh rust
	cargo test --workspace --locked --no-run

test-rust: ## Run the Rust tests
	@tools/install.sh rust nats
	cargo test --workspace --locked

test-local: build ## Run the tests of the local mode; ARGS goes to pytest
	@tools/install.sh nats helm linters examples models
	LIMPET_BIN=$(OUT)/debug $(call pytest,$(LOCAL_JOBS)) tests/local $(ARGS)

# It holds debug binaries, since a release build would compile everything a second time.
test-bundle: build
	@tools/install.sh nats helm
	@if [ "$$(uname -s)" = Linux ]; then \
	  mkdir -p $(OUT)/stripped && \
	  for program in $(PROGRAMS); do strip -o $(OUT)/stripped/$$program $(OUT)/debug/$$program || exit; done && \
	  DIST=$(OUT)/test-bundle tools/dist.sh $(OUT)/stripped; \
	fi

test-kubernetes: test-bundle ## Run the tests on a real cluster, if one can run here; ARGS goes to pytest
	@set -e; \
	if ! obstacle=$$(tests/cluster/cluster.sh check); then \
	  echo "Left out tests/kubernetes, because no cluster can run here: $$obstacle" >&2; \
	  if [ "$$CI" = true ]; then echo "error: CI may leave nothing out" >&2; exit 1; fi; \
	  exit 0; \
	fi; \
	set -x; \
	tools/install.sh nats linters helm cluster s3 models; \
	LIMPET_DIST=$(OUT)/test-bundle $(call pytest,$(CLUSTERS)) --dist=loadfile --no-loadscope-reorder tests/kubernetes $(ARGS)

test-versions: ## Run the cluster tests on the oldest and the newest Kubernetes and Helm
	@status=0; \
	CI=true $(OLDEST) $(MAKE) --no-print-directory test-kubernetes || status=1; \
	CI=true $(MAKE) --no-print-directory test-kubernetes || status=1; \
	exit $$status

test-upgrade: test-bundle ## Upgrade a cluster from the last release, with runs under way
	@tools/install.sh nats linters helm cluster
	released=$$(tools/released-bundle.sh $(RELEASED)) && \
	LIMPET_RELEASED_DIST=$$released LIMPET_DIST=$(OUT)/test-bundle $(TOOLS)/pytest tests/kubernetes/test_upgrade.py $(ARGS)

test-bench: test-bundle ## Check that the benchmarks run, at tiny sizes
	@tools/install.sh nats examples helm
	LIMPET_DIST=$(OUT)/test-bundle tests/bench/run.sh $(OUT)/debug $(OUT)/test-bench --quick

bench: dist ## Run the benchmarks; ROWS='hand-off models' picks some
	@tools/install.sh examples
	LIMPET_DIST="$(abspath $(DIST))" tests/bench/run.sh $(OUT)/release $(OUT)/bench

simulate: ## Run the engine's simulator on 100,000 seeds; LIMPET_SEED=N replays one
	@tools/install.sh rust
	LIMPET_SEEDS=$(LIMPET_SEEDS) cargo test --release --workspace --locked --lib simulat

generate: build ## Write the CRD manifests and the API reference from the Rust types
	for folder in $(CRD_FOLDERS); do $(OUT)/debug/limpet-operator write-crds $$folder || exit; done
	tools/api_reference.py >docs/api.md

dist: ## Build the offline bundle in dist/, or in DIST=FOLDER
	@tools/install.sh rust nats helm
	cargo build --release --workspace --locked
	DIST="$(DIST)" tools/dist.sh $(OUT)/release

cluster: dist ## Start the test cluster with Limpet installed (Linux, as root)
	@tools/install.sh cluster
	LIMPET_DIST="$(abspath $(DIST))" tests/cluster/try.sh

cluster-down: ## Remove the test cluster
	tests/cluster/cluster.sh down
