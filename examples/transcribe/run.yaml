apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: subtitles}
spec:
  stickyKey: ${params.model} # prefer the workers that have the model loaded
  timeout: 1h
  params:
    talk: null # set it with --file talk=PATH. Without it, the text in `say` is spoken
    say: Good morning, and welcome to the meeting. Today we will talk about the new project.
    model: openai/whisper-tiny # a name on the Hugging Face Hub, or a directory's absolute path
    language: en # if this is empty, Whisper detects it
    clipSeconds: 30
  steps:
    - name: speak
      pool: audio
      when: ${params.talk == null}
      # PULSE_SERVER stops espeak-ng from looking for a sound server and leaving a directory behind.
      env: {SAY: "${params.say}", PULSE_SERVER: "unix:/dev/null"}
      script: echo "$SAY" | espeak-ng -v en-us -s 150 -w talk.wav
      artifacts: {talk: talk.wav}
    - name: split # into clips in Whisper's input format: mono, 16 kHz
      dependsOn: [speak]
      pool: audio
      env:
        TALK: "${params.talk == null ? steps.speak.artifacts.talk : params.talk}"
        CLIP_SECONDS: ${params.clipSeconds}
      script: ffmpeg -v error -i "$TALK" -vn -ac 1 -ar 16000 -f segment -segment_time "$CLIP_SECONDS" clip-%05d.wav
      artifacts: {clips: clip-*.wav}
    - name: transcribe
      dependsOn: [split]
      pool: whisper
      forEach: ${steps.split.artifacts.clips}
      task: transcribe
      input: {clip: "${item}", model: "${params.model}", language: "${params.language}"}
      memoize: {maxAge: 24h} # a clip that was transcribed before takes no GPU
    - name: join
      dependsOn: [transcribe]
      pool: audio
      task: join
      input: {clips: "${steps.transcribe.output}"}
